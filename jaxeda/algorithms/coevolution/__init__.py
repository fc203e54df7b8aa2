"""Cooperative coevolution: one loop, and the groupers that make each algorithm of it."""
