"""What a run leaves behind: the solution file, samplers, summaries and pictures."""
