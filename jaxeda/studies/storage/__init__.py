"""A study's folder, and whether what it holds is still of the same code."""
