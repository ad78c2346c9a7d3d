"""A utility as a formula: read once from its traced graph, and then run in whatever layout or arithmetic suits."""
