"""Fitting and evaluating a profile. Fitting needs the `train` extra."""
