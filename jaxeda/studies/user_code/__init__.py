"""Importing and trying the functions and classes that a study names."""
