"""The files that a run keeps until its output is whole: their folder, and the tiles in it."""
