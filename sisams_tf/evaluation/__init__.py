"""Regrets in the full game. Nothing here knows how a strategy was found."""
