"""Step 1: find, read or make the pictures."""
