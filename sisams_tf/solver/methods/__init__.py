"""The ways of solving and of checking, a file for each. `plan.py` says which of them a game gets."""
