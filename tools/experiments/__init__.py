"""What each part of the solver earns, and the paper's experiment."""
