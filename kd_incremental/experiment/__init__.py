"""What the files in `experiments/` are written in, and how they become runs. Nothing here needs TensorFlow."""
