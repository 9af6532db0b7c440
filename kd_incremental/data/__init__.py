"""Data sets and the formats of labelling tools: reading them, writing them, and feeding them to training."""
