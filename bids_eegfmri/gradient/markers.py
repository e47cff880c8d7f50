"""Trains of volume markers, rid of doubled and stray markers and with the missing ones put back."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.common.events import MarkerSeries
from bids_eegfmri.gradient.periods import same_period

_SCANNER_NAME = re.compile(
    r"(^|[^a-z])(r ?128|tr|trev|[tv] +1|f?mri?|epi|vol)($|[^a-z0-9])|scan|volume|slice", re.I
)
_CLOCK_NAME = re.compile(r"sync ?(on|off|status)", re.I)
_LONGEST_SLICE_S = 0.2


@dataclass(frozen=True)
class Train:
    """Evenly spaced volume onsets; ``marked`` is False where the marker was missing."""

    onsets_s: np.ndarray
    marked: np.ndarray
    period_s: float
    jitter_s: float


def named(markers: Sequence[MarkerSeries], name: str) -> list[MarkerSeries]:
    """The series of that name, whatever its spaces, letter case and type prefix."""

    def plain(text: str) -> str:
        return "".join(text.split()).casefold()

    chosen = [series for series in markers if series.label == name] or [
        series
        for series in markers
        if plain(name) in (plain(series.label), plain(series.label.rpartition("/")[2]))
        or plain(series.label) == plain(name.rpartition("/")[2])
    ]
    if not chosen:
        commonest = sorted(markers, key=lambda series: -len(series.onsets_s))[:8]
        names = ", ".join(f"'{s.label}' ({len(s.onsets_s)})" for s in commonest) or "none"
        raise UsageError(
            f"The recording has no marker '{name}'; its commonest markers are: {names}",
            "Correct --volume-marker, or leave it out.",
        )
    return chosen


def has_scanner_name(series: MarkerSeries) -> bool:
    return bool(_SCANNER_NAME.search(series.label))


def is_clock_report(series: MarkerSeries, duration_s: float) -> bool:
    """Whether this is the amplifier's report on its clock, which recurs every 2 s like a TR.

    Renamed, it still starts with the recording, out of step, and goes on to its end.
    """
    if _CLOCK_NAME.search(series.label):
        return True
    times = marker_times(series)
    if len(times) < 4 or has_scanner_name(series):
        return False
    steps = np.diff(times)
    return bool(
        times[0] < 0.1
        and times[-1] > duration_s - 2.1
        and steps[0] < 1.99
        and same_period(float(np.median(steps)), 2.0)
    )


def marker_times(series: MarkerSeries) -> np.ndarray:
    times = np.asarray(series.onsets_s, dtype=float)
    return np.sort(times[np.isfinite(times)])


def marks_slices(times_s: np.ndarray, hints_s: Sequence[float]) -> bool:
    if len(times_s) < 12:
        return False
    step_s = float(np.median(times_s[4:] - times_s[:-4])) / 4
    return step_s < _LONGEST_SLICE_S and not any(same_period(step_s, tr) for tr in hints_s)


def volumes_of_slices(times_s: np.ndarray, tr_s: float | None) -> np.ndarray:
    """The markers of first slices, told by the pause before them, else counted off by the TR."""
    times_s = times_s[np.diff(times_s, prepend=-np.inf) > 0.008]
    steps = np.diff(times_s)
    if len(steps) < 4:
        return np.empty(0)
    step_s = float(np.median(steps))
    spread_s = float(np.median(np.abs(steps - step_s)))
    if spread_s > 0.15 * step_s:
        return np.empty(0)
    after_pause = times_s[1:][steps > step_s + max(0.0025, 6 * spread_s)]
    paused_s = own_period(after_pause)
    if paused_s and (paused_s < _LONGEST_SLICE_S or not same_period(paused_s, tr_s or paused_s)):
        paused_s = None
    period_s = paused_s or tr_s
    if period_s is None:
        return np.empty(0)
    anchors = [train.onsets_s[0] for train in repair(after_pause, period_s)] if paused_s else []
    firsts = []
    for part in np.split(times_s, np.flatnonzero(steps > 1.5 * period_s) + 1):
        at = next((a for a in anchors if part[0] <= a <= part[-1]), part[0])
        at -= period_s * np.floor((at - part[0] + step_s / 2) / period_s)
        while at < part[-1] + step_s / 2:
            near = part[max(np.searchsorted(part, at) - 1, 0) :][:2]
            nearest = near[np.argmin(np.abs(near - at))]
            if abs(nearest - at) < step_s / 2:
                firsts.append(nearest)
                at = nearest
            at += period_s
    return np.array(firsts)


def own_period(times_s: np.ndarray) -> float | None:
    """The period at which the markers recur, or None for an irregular series."""
    if len(times_s) < 3:
        return None
    best_s, best_score = None, 0.0
    for stride in (1, 2):
        steps = np.sort(times_s[stride:] - times_s[:-stride])
        steps = steps[steps > 0.02]
        if not len(steps):
            continue
        alike = np.searchsorted(steps, steps + _tolerance_s(steps)) - np.arange(len(steps))
        first = int(np.argmax(alike))
        trains = repair(times_s, float(steps[first : first + alike[first]].mean()))
        marked = sum(int(train.marked.sum()) for train in trains)
        neighbours = sum(int((t.marked[1:] & t.marked[:-1]).sum()) for t in trains)
        if marked >= 0.4 * len(times_s) and neighbours >= 0.5 * marked and neighbours > best_score:
            best_s, best_score = max(trains, key=lambda t: len(t.marked)).period_s, neighbours
    return best_s


def own_trains(times_s: np.ndarray, period_s: float | None) -> list[Train]:
    """The trains at the period, and those of other scans at other periods, in order of time."""
    if not period_s:
        return []
    found = repair(times_s, period_s)
    # Of a scan at another TR, every third marker or so may fit this period too.
    trains = [t for t in found if (t.marked[1:] & t.marked[:-1]).sum() >= 0.3 * t.marked.sum()]
    for train in trains:
        low_s, high_s = train.onsets_s[[0, -1]] + np.array([-0.5, 0.5]) * train.period_s
        times_s = times_s[(times_s < low_s) | (times_s > high_s)]
    others = own_trains(times_s, own_period(times_s)) if trains else []
    for train in [*others, *found]:
        if _apart(train, trains):
            trains.append(train)
    return sorted(trains, key=lambda train: train.onsets_s[0])


def _apart(train: Train, others: Sequence[Train]) -> bool:
    first_s, last_s = train.onsets_s[[0, -1]]
    return not any(first_s < other.onsets_s[-1] and last_s > other.onsets_s[0] for other in others)


def repair(times_s: np.ndarray, period_s: float) -> list[Train]:
    """The trains of three or more markers that recur at about the period, in order of time."""
    tolerance_s = float(_tolerance_s(period_s))
    groups: list[list[tuple[int, float]]] = []
    recent: list[list[tuple[int, float]]] = []
    for time in np.sort(times_s).tolist():
        for group in sorted(recent, key=len, reverse=True):
            (first, first_s), (last, last_s) = group[0], group[-1]
            step_s = (last_s - first_s) / (last - first) if last - first >= 8 else period_s
            count = round((time - last_s) / step_s)
            if abs(time - last_s - count * step_s) <= tolerance_s and (count < 5 or len(group) > 2):
                if count:
                    group.append((last + count, time))
                    recent.sort(key=lambda other: other is group)
                break
        else:
            groups.append([(0, time)])
            recent = [*recent[-7:], groups[-1]]
    trains: list[Train] = []
    for group in sorted(groups, key=len, reverse=True):
        if len(group) >= 3 and not any(
            group[0][1] < other.onsets_s[-1] and group[-1][1] > other.onsets_s[0]
            for other in trains
        ):
            trains.append(_train(*np.array(group).T))
    return sorted(trains, key=lambda train: train.onsets_s[0])


def _train(index: np.ndarray, times_s: np.ndarray) -> Train:
    period_s, first_s = np.polyfit(index, times_s, 1)
    every = np.arange(int(index[-1]) + 1)
    jitter_s = float(np.std(times_s - first_s - period_s * index))
    return Train(first_s + period_s * every, np.isin(every, index), float(period_s), jitter_s)


def _tolerance_s(period_s: np.ndarray | float) -> np.ndarray:
    return np.minimum(0.1 * np.asarray(period_s), 0.05)
