"""Using a finished model: predicting, scoring and exporting."""
