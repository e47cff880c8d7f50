"""Which of many candidate beats make the likeliest heart rhythm."""

import math

import numpy as np

from bids_eegfmri.heartbeat.traces import robust_sd, running_median

REFRACTORY_S = 0.24
FASTEST_S = 0.32
SLOWEST_S = 1.8
GAP = 1.55
"""An interval this many times the usual one has room for another beat."""

_PREMATURE = math.log(0.85)
# Log odds of an interval, beside those of the candidates.
_ON_TIME = 1.5
_EARLY_OR_LATE = -3.0
_FULL_PAUSE = 0.0  # after an early beat, so that the next one is on time again
_BREAK = -7.0


def usual_interval(beats_s: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """The interval between the beats about each time, regardless of gaps and ectopic beats."""
    intervals = np.diff(beats_s)
    plausible = intervals <= max(SLOWEST_S, intervals.min())
    return np.interp(times_s, beats_s[1:][plausible], running_median(intervals[plausible], 15))


def gaps(beats_s: np.ndarray, duration_s: float) -> np.ndarray:
    """Start and end (n, 2) of the stretches that lack a beat, the recording's ends included."""
    edges = np.concatenate([[0.0], beats_s, [duration_s]])
    longest = GAP * usual_interval(beats_s, edges[1:])
    return np.column_stack([edges[:-1], edges[1:]])[np.diff(edges) > longest]


def coverage(beats_s: np.ndarray, duration_s: float) -> float:
    """The share of the recording that has its beats."""
    spans = gaps(beats_s, duration_s)
    missing = np.diff(spans).ravel() - usual_interval(beats_s, spans[:, 0])
    return float(1 - missing.sum() / duration_s)


def steadiness(beats_s: np.ndarray) -> float:
    """The share of intervals within 30 % of the last one, or in bigeminy of the one before.

    Events at random times give about 0.3, atrial fibrillation about 0.65.
    """
    logs = np.log(np.diff(beats_s))
    return max(
        (float(np.mean(np.abs(logs[lag:] - logs[:-lag]) < 0.3)) for lag in (1, 2)[: len(logs) - 1]),
        default=0.0,
    )


def is_metronome(beats_s: np.ndarray) -> bool:
    """Whether the intervals are more even than those of a heart without a pacemaker."""
    return len(beats_s) > 10 and robust_sd(np.diff(beats_s)) < 0.002


def follows_scanner(beats_s: np.ndarray, tr_s: float | None) -> bool:
    """Whether these are leftovers of the gradient artifact, keeping step with the volumes."""
    if not tr_s or len(beats_s) < 10:
        return False
    phases = 2j * np.pi * beats_s / tr_s
    locking = max(abs(np.exp(harmonic * phases).mean()) for harmonic in range(1, 7))
    return locking > 0.8 and robust_sd(np.diff(beats_s)) < 0.01


def choose(
    times_s: np.ndarray, log_odds: np.ndarray, guide_s: np.ndarray, if_early: np.ndarray
) -> np.ndarray:
    """Indices of the best path through sorted candidates, by dynamic programming.

    ``guide_s`` are earlier guesses at the beats and give the local rate. A clear beat is taken
    whenever it comes, a doubtful one only when it is due. ``if_early`` is added to the odds of a
    premature beat, of which less is expected.
    """
    spread = robust_sd(np.log(np.diff(guide_s) / usual_interval(guide_s, guide_s[1:])))
    spread = min(max(1.3 * spread, 0.05), 0.3)
    times, usual = times_s.tolist(), usual_interval(guide_s, times_s).tolist()
    allowance = if_early.tolist()
    totals: list[float] = []
    links: list[int] = []
    first, best_before, best_link = 0, 0.0, -1
    for i, (time, odds) in enumerate(zip(times, log_odds.tolist(), strict=True)):
        while times[first] < time - 1.75 * usual[i]:
            if totals[first] > best_before:
                best_before, best_link = totals[first], first
            first += 1
        total, link = best_before + _BREAK, best_link
        if time < 1.2 * usual[i]:
            total, link = 0.0, -1
        for j in range(first, i):
            interval = time - times[j]
            if interval < REFRACTORY_S:
                break
            ratio = math.log(interval / usual[i])
            # The earlier than half the usual interval, the less likely a beat.
            odd = _EARLY_OR_LATE + 8 * min(ratio + 0.6, 0)
            if ratio < _PREMATURE:
                odd += allowance[i]
            elif (
                links[j] >= 0 and ratio > 0 and abs((time - times[links[j]]) / usual[i] - 2) < 0.15
            ):
                odd = _FULL_PAUSE
            value = totals[j] + max(_ON_TIME - 0.5 * (ratio / spread) ** 2, odd)
            if value > total:
                total, link = value, j
        totals.append(total + odds)
        links.append(link)
    path = []
    step = int(np.argmax(totals)) if totals else -1
    while step >= 0:
        path.append(step)
        step = links[step]
    return np.array(path[::-1], dtype=int)
