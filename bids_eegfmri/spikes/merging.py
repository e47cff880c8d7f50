"""Marks made on the cleaned EEG, joined to the source's spikes so that each counts once."""

from collections.abc import Sequence

import numpy as np

from bids_eegfmri.common.events import Spike
from bids_eegfmri.spikes.marked import type_key

COPY_S = 0.012
"""A marker that has been through a file at 100 Hz or more is within this of where it was."""

# Two people, or one person twice, click on a spike about this far apart.
_SAME_SPIKE_S = 0.06


def without_repeats(spikes: Sequence[Spike]) -> list[Spike]:
    """One of the marks that a spike has on several channels or in several columns."""
    kept: list[Spike] = []
    latest: dict[str, float] = {}
    for spike in sorted(spikes, key=lambda spike: (spike.onset_s, -spike.duration_s)):
        key = type_key(spike.trial_type)
        if spike.onset_s - latest.get(key, -np.inf) > COPY_S:
            latest[key] = spike.onset_s
            kept.append(spike)
    return kept


def not_copied(marks: Sequence[Spike], source: Sequence[Spike]) -> list[Spike]:
    """The marks that differ from the source's spikes in time, type or duration."""
    onsets_s = np.array([spike.onset_s for spike in source])
    return [
        mark
        for mark in marks
        if not any(
            type_key(source[i].trial_type) == type_key(mark.trial_type)
            and abs(source[i].duration_s - mark.duration_s) <= 2 * COPY_S
            for i in np.flatnonzero(np.abs(onsets_s - mark.onset_s) <= COPY_S).tolist()
        )
    ]


def add_marks(spikes: Sequence[Spike], marks: Sequence[Spike]) -> list[Spike]:
    """Both together; a mark takes the place of the one spike nearest to it, if that is the same."""
    onsets_s = np.array([spike.onset_s for spike in spikes], dtype=float)
    for mark in marks if len(spikes) else ():
        distances_s = np.abs(onsets_s - mark.onset_s)
        if distances_s.min() <= _SAME_SPIKE_S:
            onsets_s[distances_s.argmin()] = np.inf
    kept = [spike for spike, onset in zip(spikes, onsets_s, strict=True) if np.isfinite(onset)]
    return sorted([*kept, *marks], key=lambda spike: spike.onset_s)
