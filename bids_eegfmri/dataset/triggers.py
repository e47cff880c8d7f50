"""The pulses in a stimulus channel."""

import numpy as np

from bids_eegfmri.common.events import Event, MarkerSeries

_MAX_CODES = 512
_MAX_PULSES_PER_S = 100


def read_triggers(
    values: np.ndarray, sfreq: float, name: str, *, biosemi: bool = False
) -> tuple[list[Event], list[MarkerSeries]]:
    """One event per pulse, labelled with its code, and further series that may mark volumes.

    The further series are the high pulses, and single bits, because a task's code that arrives
    with the scanner's pulse changes the code but not the scanner's bit.
    """
    if biosemi:  # the upper bits report the amplifier's state
        values = np.round(values).astype(np.int32) & 0xFFFF
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    levels = values[starts].astype(float)
    lengths = np.diff(starts, append=len(values))
    distinct, which = np.unique(levels, return_inverse=True)
    if len(distinct) < 2:
        return [], []
    time_at = np.bincount(which, lengths)
    # A digital line holds its levels; noise on an analogue line does not.
    if len(distinct) > _MAX_CODES or len(starts) > len(values) * min(
        0.25, 2 * _MAX_PULSES_PER_S / sfreq
    ):
        return _analogue_pulses(values, sfreq, name), []
    if np.diff(distinct).min() > 0.5:  # EDF's scaling leaves codes a little off whole numbers
        levels, distinct = np.round(levels), np.round(distinct)
    rest = 0 if time_at[distinct == 0].sum() > 0.2 * len(values) else distinct[time_at.argmax()]
    events = [
        Event(start / sfreq, 0.0, f"{level:.10g}")
        for start, level in zip(starts.tolist(), levels.tolist(), strict=True)
        if level != rest
    ]
    series = []
    if len(distinct) > 2:  # perhaps one pulse with sloping edges, and no codes at all
        onsets_s = [pulse.onset_s for pulse in _analogue_pulses(values, sfreq, name)]
        series.append(MarkerSeries(name, f"channel {name}", np.array(onsets_s)))
    if len(distinct) > 2 and (distinct % 1 == 0).all() and 0 <= distinct[0] < distinct[-1] < 2**24:
        active = levels.astype(int) ^ int(rest)
        for bit in range(int(active.max()).bit_length()):
            rises = np.diff(active >> bit & 1, prepend=0) > 0
            if len(np.unique(levels[rises])) > 1:
                series.append(MarkerSeries(f"bit {bit}", f"channel {name}", starts[rises] / sfreq))
    return events, series


def _analogue_pulses(values: np.ndarray, sfreq: float, name: str) -> list[Event]:
    """Crossings of half the pulse height, re-armed below a quarter; none if it is all noise."""
    distance = np.abs(values - np.median(values))
    height = distance.max()
    if height < 20 * np.median(distance):
        return []
    decided = np.flatnonzero((distance > height / 2) | (distance < height / 4))
    rises = np.diff((distance[decided] > height / 2).astype(np.int8), prepend=0) > 0
    if rises.sum() > _MAX_PULSES_PER_S * len(values) / sfreq:  # a clock line
        return []
    return [Event(start / sfreq, 0.0, name) for start in decided[rises].tolist()]
