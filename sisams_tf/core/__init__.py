"""What a user writes: action spaces and games, and the error that bad input raises."""
