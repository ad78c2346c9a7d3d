"""Equilibria of finite games: of a table, of a growing part of one, and of flows through layers."""
