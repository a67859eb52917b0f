"""The Workflow dock: a list of steps that is run on the open image, and is its recipe."""
