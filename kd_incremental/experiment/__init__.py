"""What experiment files are written in. `design` and `tables` are public, and need no TensorFlow."""
