"""Decides: power tracking, owners' shares, grid prices and the books."""
