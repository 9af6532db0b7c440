"""From checked images and masks to a cache, and from that to batches."""
