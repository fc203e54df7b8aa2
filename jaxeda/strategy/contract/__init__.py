"""What an algorithm writes, and the types that it writes it with. ``algorithm.py`` has the list."""
