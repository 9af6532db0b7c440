"""From the files that users have to checked, cached records, and from those to batches."""
