"""Fitting runs to devices, their memory and their compiler."""
