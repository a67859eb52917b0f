"""The loop over rounds: a run, when it stops, how it recovers, and its progress."""
