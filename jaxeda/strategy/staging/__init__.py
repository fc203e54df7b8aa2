"""Turning a strategy and an objective into compiled programs, whose numbers stay arguments."""
