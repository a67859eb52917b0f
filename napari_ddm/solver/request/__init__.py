"""The request: checked options, axes, the mask and regions."""
