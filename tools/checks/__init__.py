"""Judges that share no code with the package, and hunts for false verdicts."""
