"""What an action earns against strategies. `Oracle` is the way in, and picks the back end."""
