"""The linear operators of the energies: derivatives and blur."""
