"""Step 2: run a vision model over the pictures, and store and read its tokens."""
