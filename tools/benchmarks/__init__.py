"""Time and memory: against rivals, against another commit, and against size."""
