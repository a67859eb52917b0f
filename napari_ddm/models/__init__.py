"""The energies that are minimised. A model knows no tile."""
