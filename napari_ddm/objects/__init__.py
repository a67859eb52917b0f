"""The pipeline of `Objects`: normalise the image, solve for its foreground, split and measure."""
