"""What calls show about a game before it is solved, and how much effort it can be given."""
