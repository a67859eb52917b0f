"""What a run needs: its tiles within the memory budget, and a forecast of its cost."""
