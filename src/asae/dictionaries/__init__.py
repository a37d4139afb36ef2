"""Step 4: learn dictionaries. A model is a coder and a dictionary, trained by one loop."""
