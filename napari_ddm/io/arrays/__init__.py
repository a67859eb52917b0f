"""Lazy arrays: those in files, and views that pick from them or stack them."""
