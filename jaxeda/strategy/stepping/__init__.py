"""Taking a state through the stages of a generation."""
