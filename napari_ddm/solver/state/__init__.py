"""The state of a run: tiles in memory or on disk, checkpoints, and the written result."""
