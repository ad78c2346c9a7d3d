"""The search for a player's best responses in the full game, and its climbs."""
