"""Finding objects within one piece of an image: local means, size, splitting and measuring."""
