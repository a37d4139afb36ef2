"""Speed and memory against overcomplete and faiss. Run with `make bench`."""
