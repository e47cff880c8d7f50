"""Counting the volumes that an EEG recording's markers show, for pairing it with a BOLD series."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_eegfmri.common.events import MarkerSeries
from bids_eegfmri.common.scans import BoldTiming

_MIN_VOLUMES = 3
_MAX_GAP_VOLUMES = 4.5
_TOLERANCE_S = 0.012


@dataclass(frozen=True)
class Train:
    """Markers that recur with one scan's rhythm."""

    start_s: float
    n_volumes: int
    tr_s: float


def find_trains(markers: Sequence[MarkerSeries], timings: Sequence[BoldTiming]) -> list[Train]:
    """The trains at any of the series' TRs, in order; of two that overlap, the fuller one."""
    rhythms = sorted({(timing.tr_s, len(set(timing.slice_times_s or ()))) for timing in timings})
    found = [
        scored
        for tr_s, n_slices in rhythms
        for series in markers
        for scored in _trains(series.onsets_s, tr_s, n_slices)
    ]
    kept: list[Train] = []
    for _, train in sorted(found, key=lambda scored: -scored[0]):
        if not any(_overlap(train, other) for other in kept):
            kept.append(train)
    return sorted(kept, key=lambda train: train.start_s)


def _overlap(one: Train, other: Train) -> bool:
    first, second = sorted((one, other), key=lambda train: train.start_s)
    return second.start_s < first.start_s + (first.n_volumes - 1) * first.tr_s


def _trains(onsets_s: np.ndarray, tr_s: float, n_slices: int) -> list[tuple[float, Train]]:
    """Each train with the seconds that its markers vouch for. Lost and stray markers are borne."""
    if len(onsets_s) < _MIN_VOLUMES:
        return []
    period_s = float(np.median(np.diff(onsets_s)))
    per_volume = 1
    if 0 < period_s < tr_s / 3:
        per_volume = n_slices or round(tr_s / period_s)
        if not 0.7 < period_s * per_volume / tr_s < 1.05:
            return []
    elif abs(period_s - tr_s) > _TOLERANCE_S:
        return []
    following = np.searchsorted(onsets_s, onsets_s + tr_s - _TOLERANCE_S).clip(
        max=len(onsets_s) - 1
    )
    linked = np.abs(onsets_s[following] - onsets_s - tr_s) <= _TOLERANCE_S
    times = np.union1d(onsets_s[linked], onsets_s[following[linked]])
    steps = np.diff(times) / tr_s
    ends = steps > _MAX_GAP_VOLUMES
    if per_volume == 1:
        ends |= np.abs(steps - np.round(steps)) * tr_s > 2 * _TOLERANCE_S
    trains = []
    for part in np.split(times, np.flatnonzero(ends) + 1):
        if len(part) >= _MIN_VOLUMES * per_volume:
            count = int((part[-1] - part[0]) / tr_s + 0.5 / per_volume) + 1
            trains.append((len(part) / per_volume * tr_s, Train(float(part[0]), count, tr_s)))
    return trains
