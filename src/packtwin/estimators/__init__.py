"""Numerics only: compiled, batched over packs, free of I/O."""
