"""DeepLab: the model, its two decoders, its upsampling, and running it on whole images."""
