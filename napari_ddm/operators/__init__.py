"""What the energies apply to an image: derivatives, blur, outlier filters and pilot weights."""
