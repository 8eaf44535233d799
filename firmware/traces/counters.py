"""Running meter readings: telling them from interval energy, and mending their faults."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from firmware.traces.arrays import Bools, Floats

_HOMELY_KW = 100.0  # more than this is no home's or small array's power
_LOOK = 5000  # readings searched for the other end of a glitch
_ODD_RISE = 20  # times the usual rise
_ENOUGH = 12  # rises or rows, to show a habit


class Verdict(Enum):
    INTERVAL = auto()
    COUNTER = auto()
    LIKELY_INTERVAL = auto()
    LIKELY_COUNTER = auto()
    UNCLEAR = auto()

    @property
    def is_counter(self) -> bool:
        return self in (Verdict.COUNTER, Verdict.LIKELY_COUNTER)


@dataclass(frozen=True)
class Mended:
    time_s: Floats  # of the readings that are believed
    rises: Floats  # between them; NaN where the counter leapt and nothing is known
    glitches_s: Floats  # the times of the others
    resets_s: Floats


def judge(time_s: Floats, kwh: Floats, *, called_counter: bool = False) -> Verdict:
    """Whether energy figures are a counter. Interval energy falls about as often as it rises."""
    lit = kwh[kwh != 0]  # a counter may drop out to zero
    if len(lit) < 2:
        from_zero = called_counter and len(kwh) > 1 and kwh[0] == 0
        return Verdict.COUNTER if from_zero else Verdict.LIKELY_INTERVAL
    moves, level = np.diff(lit), float(np.quantile(np.abs(lit), 0.75))
    rises, falls = moves[moves > 1e-7 * level], np.count_nonzero(moves < -1e-7 * level)
    as_interval_kw = level * 3600 / max(float(np.median(np.diff(time_s))), 1)
    huge = as_interval_kw > _HOMELY_KW
    if not len(rises) + falls:
        idle = called_counter or as_interval_kw > 10 * _HOMELY_KW
        return Verdict.COUNTER if idle else Verdict.LIKELY_INTERVAL
    if huge and np.mean(np.abs(moves) < 0.002 * level) > 0.7:
        sure = called_counter or len(rises) >= 3 * falls  # otherwise it runs both ways
        return Verdict.COUNTER if sure else Verdict.LIKELY_COUNTER
    if len(rises) < _ENOUGH:
        if not falls and len(rises) > 1 and len(lit) > 4 * _ENOUGH and not called_counter:
            return Verdict.LIKELY_COUNTER  # one that seldom moves
        creeping = as_interval_kw > _HOMELY_KW / 5 and np.mean(np.abs(moves) < 0.05 * level) >= 0.5
        return _judge_few(len(rises), int(falls), called_counter, bool(creeping))
    if len(rises) < 3 * falls:
        return Verdict.INTERVAL
    if called_counter or huge:
        return Verdict.COUNTER
    restarts = _restarts_like_a_counter(time_s, kwh)
    return Verdict.LIKELY_COUNTER if restarts else Verdict.LIKELY_INTERVAL


def _judge_few(rises: int, falls: int, called_counter: bool, creeping: bool) -> Verdict:
    if rises <= falls:
        return Verdict.INTERVAL
    if (called_counter or creeping) and (rises >= 3 * falls or falls == 1):
        return Verdict.COUNTER if called_counter else Verdict.LIKELY_COUNTER
    if rises < 3 * falls:
        return Verdict.INTERVAL
    return Verdict.LIKELY_INTERVAL if rises < 5 else Verdict.UNCLEAR


def _restarts_like_a_counter(time_s: Floats, kwh: Floats) -> bool:
    """Seldom, or else from nothing and at most daily."""
    moves = np.diff(kwh)
    falls = np.flatnonzero(moves < 0) + 1
    mended = mend(time_s, kwh)
    if len(falls) <= max(len(kwh) // 500, 1) or (not len(mended.resets_s) and _is_brief(mended)):
        return True
    from_nothing = np.median(kwh[falls]) <= 3 * np.median(moves[moves > 0])
    restarts_s = mended.resets_s if len(mended.resets_s) > 1 else time_s[falls]
    return bool(from_nothing and np.median(np.diff(restarts_s)) > 20 * 3600)


def _is_brief(mended: Mended) -> bool:
    return 5 * len(mended.glitches_s) < len(mended.time_s) and not np.isnan(mended.rises).any()


def mend(time_s: Floats, kwh: Floats) -> Mended:
    moves = np.diff(kwh)
    usual = float(np.median(moves[moves > 0])) if (moves > 0).any() else 0.0
    small = np.abs(moves) < 0.1 * np.abs(kwh[:-1])
    both_ways = np.count_nonzero(small & (moves < -usual / 10)) > max(
        np.count_nonzero(moves > 0) / 5, 3
    )
    good = kwh != 0 if both_ways else _believed(time_s, kwh, usual)
    glitches_s, time_s, kwh = time_s[~good], time_s[good], kwh[good]
    rises = np.diff(kwh)
    restarts = (rises < 0) & (kwh[1:] < kwh[:-1] / 2) & (not both_ways)
    if not both_ways:
        dial = 10 ** np.ceil(np.log10(np.maximum(kwh[:-1], 1)))
        rolled_over = (dial >= 1000) & (dial - kwh[:-1] < np.minimum(_ODD_RISE * usual, dial / 100))
        since_reset = kwh[1:] + np.where(rolled_over, dial - kwh[:-1], 0)
        rises = np.where(restarts & (kwh[1:] >= 0), since_reset, np.where(rises < 0, np.nan, rises))
    rises[_leaps(time_s, np.abs(rises))] = np.nan
    rises[restarts & _outdoes_the_rest(time_s, rises, restarts)] = np.nan
    return Mended(time_s, rises, glitches_s, time_s[1:][restarts & np.isfinite(rises)])


def _outdoes_the_rest(time_s: Floats, rises: Floats, restarts: Bools) -> Bools:
    """A fall is no restart if the counter could not have come so far from zero in the time."""
    others = ~restarts & (rises > 0)
    if np.count_nonzero(others) < _ENOUGH:
        return np.zeros(len(rises), bool)
    lengths_s = np.maximum(np.diff(time_s), 1)
    fastest = (rises[others] / lengths_s[others]).max()
    return np.asarray(rises > 5 * np.maximum(rises[others].max(), fastest * lengths_s))


def _believed(time_s: Floats, kwh: Floats, usual: float) -> Bools:
    """All but the readings of spikes and dips. Where a fall could be either, the shorter is out."""
    good = np.ones(len(kwh), bool)
    falls = np.flatnonzero(np.diff(kwh) < 0) + 1
    resume = 0
    for fall, daily in zip(falls.tolist(), _at_daily_hour(time_s[falls]).tolist(), strict=True):
        if fall > resume:
            spike, dip = _spike(kwh, good, fall, usual), _dip(kwh, fall, usual, daily)
            stray = min(filter(None, (spike, dip)), key=len, default=range(0))
            good[stray.start : stray.stop], resume = False, stray.stop
    return good


def _spike(kwh: Floats, good: Bools, fall: int, usual: float) -> range | None:
    """The readings before a fall, if the counter leapt up to them from where it falls back to."""
    first = max(fall - _LOOK, 0)
    lower = first + np.flatnonzero((kwh[first:fall] <= kwh[fall]) & good[first:fall])
    if not len(lower) or kwh[fall] <= 0:
        return None
    start = int(lower[-1]) + 1
    leap = max((kwh[fall - 1] - kwh[fall]) / 2, _ODD_RISE * usual)
    first_high = start + int(good[start:fall].argmax())  # a dip may come just before it
    return range(start, fall) if kwh[first_high] - kwh[start - 1] >= leap else None


def _dip(kwh: Floats, fall: int, usual: float, daily: bool) -> range | None:
    """The readings from a fall until the counter is back, if it was not starting afresh."""
    peak, depth = kwh[fall - 1], kwh[fall - 1] - kwh[fall]
    recovered = np.flatnonzero(kwh[fall : fall + _LOOK] >= peak)
    if not len(recovered):
        return None
    back = fall + int(recovered[0])
    # A counter that starts afresh also passes its old reading in the end, but not in one leap.
    leapt = kwh[back] - kwh[back - 1] >= max(depth / 2, _ODD_RISE * usual if daily else 0)
    return range(fall, back) if leapt or depth < min(peak / 10, _ODD_RISE * usual) else None


def _at_daily_hour(falls_s: Floats) -> Bools:
    """The falls near the hour at which most of them come, if there is such an hour."""
    hours = (falls_s // 3600 % 24).astype(int)
    counts = np.bincount(hours, minlength=24)
    around = np.roll(counts, -1) + counts + np.roll(counts, 1)
    near = np.abs((hours - around.argmax() + 12) % 24 - 12) <= 4  # dawn moves with the seasons
    return np.asarray(near & (2 * around.max() > max(len(falls_s), 2)))


def _leaps(time_s: Floats, rises: Floats) -> Bools:
    """Rises too steep to be energy, as when a meter is swapped. A stuck counter may catch up."""
    moving = np.flatnonzero(rises > 0)
    leaps = np.zeros(len(rises), bool)
    if len(moving):
        hours = np.maximum(np.diff(time_s[np.append(0, moving + 1)]), 1) / 3600
        usual_kw = np.quantile(rises[moving] / hours, 0.5, method="lower")
        leaps[moving] = rises[moving] / np.maximum(hours, 1) > max(_HOMELY_KW, 50 * usual_kw)
    return leaps
