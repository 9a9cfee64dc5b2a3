"""Scoring profiles on labelled recordings. It needs nothing from the `train` extra."""
