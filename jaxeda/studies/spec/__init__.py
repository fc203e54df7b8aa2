"""From the text of a study file to its checked tasks."""
