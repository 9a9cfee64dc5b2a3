"""The measurements and the page behind `benchmarks/compare.py`."""
