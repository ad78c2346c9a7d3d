"""Configs, run folders, checkpoints and sweeps."""
