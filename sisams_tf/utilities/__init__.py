"""What a utility computes: plain calls, and the fastest way to the same payoffs."""
