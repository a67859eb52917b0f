"""The resources of a run: its tiles within the memory budget, and a forecast of its cost."""
