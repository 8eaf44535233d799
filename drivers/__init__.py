"""Talks to the outside world and decides nothing."""
