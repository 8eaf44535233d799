"""Seeded randomness as a function of time, so a world can be asked about any moment."""

import math

_MASK = 2**64 - 1


def chance(seed: int, index: int) -> float:
    """A number in 0..1, fixed by its arguments (a multiply-and-shift hash)."""
    mixed = (seed * 0x9E3779B97F4A7C15 + index + 1) * 0xBF58476D1CE4E5B9 & _MASK
    mixed = (mixed ^ mixed >> 29) * 0x94D049BB133111EB & _MASK
    mixed = (mixed ^ mixed >> 32) * 0xBF58476D1CE4E5B9 & _MASK
    return (mixed >> 11) / 2**53


def drift(seed: int, position: float) -> float:
    """Wanders smoothly in 0..1, reaching a new random value at each whole `position`."""
    index = math.floor(position)
    part = position - index
    before, after = chance(seed, index), chance(seed, index + 1)
    return before + (after - before) * part * part * (3 - 2 * part)
