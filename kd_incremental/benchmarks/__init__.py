"""The measurements behind the commands `benchmark` and `check`."""
