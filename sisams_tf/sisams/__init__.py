"""Martin and Sandholm's algorithm: one iteration (`step`), its update rules, and the Keras model that runs them."""
