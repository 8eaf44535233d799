"""The simulated world. The firmware never imports it."""
