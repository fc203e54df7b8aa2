"""Experiments as data, behind the command. The file and folder formats are public; these modules are not."""
