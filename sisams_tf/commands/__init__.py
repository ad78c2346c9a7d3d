"""The command line. Arguments are parsed before TensorFlow is imported."""
