"""The pipeline's plumbing: profiles, folders, shared fits and the notebook runner."""
