"""Faults, kills and footprint: whether a controller can be left alone for years."""
