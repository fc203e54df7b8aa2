"""Probabilistic models: each is fitted to points and sampled."""
