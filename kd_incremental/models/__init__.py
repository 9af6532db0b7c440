"""DeepLab, the encoders, pretrained weights, and the wrapper for other Keras models."""
