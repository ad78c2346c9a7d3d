"""Mixed strategies, and the payoffs of playing against them."""
