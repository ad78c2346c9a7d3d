"""Turns NumPy and plain Python on one profile into a formula, by running its bytecode on stand-ins for the actions."""
