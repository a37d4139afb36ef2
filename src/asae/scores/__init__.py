"""Step 5: measure dictionaries and their codes."""
