"""The float64 stages that take a rough profile to a tolerance."""
