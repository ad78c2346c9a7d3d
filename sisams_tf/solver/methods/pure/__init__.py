"""The search for a pure equilibrium."""
