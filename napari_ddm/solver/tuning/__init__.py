"""Automatic values: a survey of the image, a sample of patches, and the search for a weight."""
