"""Keeping runs in a file, and recognising the task that they belong to."""
