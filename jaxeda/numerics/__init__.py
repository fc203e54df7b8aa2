"""Tuned primitives. Internal: each is tested against, and benchmarked beside, its plain version."""
