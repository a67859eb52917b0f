"""Where a run keeps its tiles, in memory or on disk; its checkpoints; its written result."""
