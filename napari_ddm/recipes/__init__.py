"""Recipes: chains of models, as text, and run on many files."""
