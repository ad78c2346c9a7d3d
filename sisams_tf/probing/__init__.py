"""What is learned about a game by calling its utility: how to call it, its mistakes, smoothness, scale and symmetry."""
