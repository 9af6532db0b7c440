"""DeepLab-v2, its encoders, and the wrapper for other Keras models."""
