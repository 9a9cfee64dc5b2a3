"""The networks, built from shared parts. Each maps what a tick shows of a pack to SOC and its variance."""
