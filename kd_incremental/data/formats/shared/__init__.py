"""What several formats share: finding and pairing files, class lists, and turning shapes into masks and back."""
