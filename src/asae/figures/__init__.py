"""Step 6: draw figures and typeset tables from tidy results. Nothing here imports torch."""
