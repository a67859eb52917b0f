"""Layers that help to choose a setting, and to judge a result."""
