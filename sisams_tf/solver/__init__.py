"""Update rules, the Keras model and the finish. Nothing here names a game or touches a file."""
