"""Where a run's state lives: tiles in memory or on disk, checkpoints, and the written result."""
