"""The most that a setting may be. Each lies far above real use, and catches a slip before it hangs a machine."""

ATOMS = 2**24
STEPS = 10**8
SNAPSHOTS = 1000
REFINEMENTS = 16
RUNS = 100
IMAGE_SIZE = 8192
SEED = 2**32 - 1
COUNT = 10**9  # any other whole number in a profile
