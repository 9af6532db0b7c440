"""The losses, freezing, the optimiser, and the Keras model that trains a student."""
