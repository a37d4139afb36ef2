"""Step 6: a static page for browsing a model's concepts."""
