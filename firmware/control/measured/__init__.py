"""Limits on volts, phases and kVA. Each becomes an ordinary limit on export or import."""
