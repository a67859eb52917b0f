"""Estimates from a sample of an image: its noise, offset and class means."""
