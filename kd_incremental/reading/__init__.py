"""From the files that users have to checked images and masks."""
