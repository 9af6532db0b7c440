"""Every setting of a run: the presets, and the checked config that flags become."""
