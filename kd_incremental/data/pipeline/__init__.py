"""From checked images and masks to a TFDS cache, and from that to tf.data batches."""
