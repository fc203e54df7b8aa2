"""Differential evolution and its hybrids."""
