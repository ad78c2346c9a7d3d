"""Best responses and regrets in the full game. Nothing here knows how a strategy was found."""
