"""The loop over steps, evaluation, and the run folder."""
