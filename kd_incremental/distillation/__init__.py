"""What a loss is, freezing, the optimiser, and the Keras model that trains a student."""
