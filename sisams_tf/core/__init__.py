"""Spaces, games, and what can be learned about a game by calling it."""
