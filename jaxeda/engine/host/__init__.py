"""The Python side of a run: calling its programs from pause to pause."""
