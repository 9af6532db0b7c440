"""Training a run, step by step, into its folder.

Start at `steps.run`. It takes each step's images from `plan`, its model from `students` and its losses and optimiser
from `recipes`. `loop` then takes the updates, and `folder` knows what is stored where.
"""
