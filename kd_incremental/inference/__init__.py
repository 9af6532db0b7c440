"""Using a finished model: predicting, scoring, exporting and converting."""
