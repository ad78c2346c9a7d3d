"""Strategies with a finite support, and their profiles."""
