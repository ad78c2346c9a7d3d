"""Newton's method on the conditions of a mixed equilibrium."""
