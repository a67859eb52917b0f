"""The request: checked options, axes and the mask, regions, and the runs that serve another."""
