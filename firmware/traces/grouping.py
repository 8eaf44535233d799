"""In a long table, which columns say whose reading a row is."""

import numpy as np

from firmware.traces import words
from firmware.traces.arrays import Floats, Ints
from firmware.traces.context import Context
from firmware.traces.layout import Block

MAX_SERIES = 5000


def find_keys(block: Block, labels: list[int], numeric: list[int], time_s: Floats) -> list[int]:
    """Columns that are named as an identity, and any others that untangle the times."""
    columns, headings = block.body.columns, block.headings
    varied = [at for at in labels + numeric if 2 < len(columns[at].texts) <= len(time_s)]
    keys = [at for at in labels if at in varied and words.IDENTITY.are_all_of(headings[at])]
    others = [at for at in varied if at not in keys and not words.REMARK.within(headings[at])]
    if not others:
        return keys
    distinct_s, ticks = np.unique(time_s, return_inverse=True)
    # Whole numbers may be flat numbers, but not if there are more of them than the rows allow.
    room = 2 * len(time_s) // len(distinct_s)
    others = [at for at in others if at in labels or len(columns[at].texts) - 1 <= room]
    others = sorted(others, key=lambda at: len(columns[at].texts))[:12]

    def tangle(chosen: list[int]) -> tuple[int, int]:
        return _tangle(_group_numbers(block, chosen), ticks, time_s)

    while others and (now := tangle(keys)) != (0, 0):
        after, best = min((tangle([*keys, at]), others.index(at)) for at in others)
        fewer_repeats = now[0] - after[0] > max(len(time_s) // 20, 0)
        if not (fewer_repeats or (after[1] == 0 < now[1] and others[best] in labels)):
            break
        keys.append(others.pop(best))
    return sorted(keys)


def _group_numbers(block: Block, keys: list[int]) -> Ints:
    numbers = np.zeros(len(block.body), np.int64)
    for count, position in enumerate(keys):
        column = block.body.columns[position]
        codes = column.rewritten(map(str.casefold, column.texts)).codes
        numbers = numbers * len(column.texts) + codes
        if count:
            numbers = np.unique(numbers, return_inverse=True)[1]
    return numbers


def _tangle(groups: Ints, ticks: Ints, time_s: Floats) -> tuple[int, int]:
    """How often a group repeats a time, and how often it turns back by more than clocks do."""
    repeats = np.count_nonzero(np.diff(np.sort(groups * len(ticks) + ticks)) == 0)
    order = np.argsort(groups, kind="stable")
    moves_s = np.diff(time_s[order])[np.diff(groups[order]) == 0]
    forwards = np.count_nonzero(moves_s > 0) >= np.count_nonzero(moves_s < 0)
    return int(repeats), int(np.count_nonzero((moves_s if forwards else -moves_s) < -3600))


def group_rows(block: Block, keys: list[int], time_s: Floats, context: Context) -> list[Ints]:
    """The rows of each series, oldest first if the file has them in either order."""
    numbers = _group_numbers(block, keys)
    order = np.argsort(numbers.astype(np.min_scalar_type(numbers.max())), kind="stable")  # by radix
    cuts = np.flatnonzero(np.diff(numbers[order])) + 1
    if len(cuts) >= MAX_SERIES:
        raise context.error(f"more than the limit of {MAX_SERIES:,} channels. Split the file.")
    groups = sorted(np.split(order, cuts), key=lambda rows: int(rows[0]))
    return [rows[::-1] if np.sign(np.diff(time_s[rows])).sum() < 0 else rows for rows in groups]
