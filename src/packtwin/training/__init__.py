"""Fitting a profile from recordings. Needs the `train` extra."""
