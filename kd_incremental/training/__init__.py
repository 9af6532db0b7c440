"""Training a run, step by step, into its folder."""
