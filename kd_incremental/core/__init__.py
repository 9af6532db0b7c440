"""Plain values and rules that everything shares. Nothing here imports the rest of the package."""
