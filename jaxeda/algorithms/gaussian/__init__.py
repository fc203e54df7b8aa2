"""Algorithms that fit a normal distribution to their best points."""
