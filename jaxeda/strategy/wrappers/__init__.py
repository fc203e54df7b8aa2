"""Strategies that go around another: constraints and restarts."""
