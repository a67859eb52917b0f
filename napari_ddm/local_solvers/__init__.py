"""The iterations that run on one tile, and their step sizes. They know no neighbour."""
