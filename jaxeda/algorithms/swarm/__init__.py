"""Swarms."""
