"""DeepLab: the model, its two decoders, running it on whole images, and converting the authors' checkpoints."""
