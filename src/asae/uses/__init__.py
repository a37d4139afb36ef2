"""Step 7: use a fitted model to explain a picture or steer a network, or export it."""
