"""The measurements behind `python -m kd_incremental.benchmark`."""
