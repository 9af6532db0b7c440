"""What the commands share: flags, start-up, and turning errors into messages."""
