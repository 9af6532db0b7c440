"""From experiment files to their runs and their report."""
