"""A user's own Keras model as a teacher or student."""
