"""Step 3: distil many tokens into the few points that atoms are mixed from."""
