"""Better first iterates, from the same problem on a coarser grid."""
