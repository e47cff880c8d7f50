"""What the EEG offers to model, on the scanner's clock: seconds from the start of volume 0."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bids_eegfmri.common.events import Event, Spike

STEP_S = 0.05
# Spikes and sharp waves last up to 200 ms; whether a marker gave them a length must not matter.
BRIEF_S = 0.2
# How far outside the scan an event can still reach it, through the largest lag and the HRF.
BEFORE_S, AFTER_S = 65.0, 35.0


class ScanClock:
    """EEG time as scan time, tied at every volume so that neither drift nor a pause adds up."""

    def __init__(self, onsets_s: np.ndarray, tr_s: float):
        self.tr_s = tr_s
        self.covered = np.isfinite(onsets_s)
        self.n_volumes = len(onsets_s)
        self._volumes = np.flatnonzero(self.covered)
        self._onsets_s = onsets_s[self.covered]
        self.grid_s = np.arange(-BEFORE_S, self.n_volumes * tr_s + AFTER_S, STEP_S)

    @property
    def span_s(self) -> tuple[float, float]:
        """From the first to the end of the last volume that the EEG covers."""
        return self._volumes[0] * self.tr_s, (self._volumes[-1] + 1) * self.tr_s

    def scan_time(self, eeg_s: np.ndarray) -> np.ndarray:
        handover_s = (self._onsets_s[:-1] + self.tr_s + self._onsets_s[1:]) / 2
        nearest = np.searchsorted(handover_s, eeg_s, side="right")
        return self._volumes[nearest] * self.tr_s + eeg_s - self._onsets_s[nearest]

    def touched_by(self, spans: Sequence[Event]) -> np.ndarray:
        """True for the volumes that overlap a span."""
        touched = np.zeros(self.n_volumes, dtype=bool)
        for span in spans:
            starts_before_end = self._onsets_s <= span.onset_s + max(span.duration_s - 1e-3, 0)
            ends_after_start = self._onsets_s + self.tr_s > span.onset_s + 1e-3
            touched[self._volumes[starts_before_end & ends_after_start]] = True
        return touched


@dataclass(frozen=True)
class EventTrain:
    """The events of one type, in order; ``label`` is its name as BIDS allows it."""

    name: str
    label: str
    onsets_s: np.ndarray
    durations_s: np.ndarray
    sources: dict[str, int] = field(default_factory=dict)

    def drive(self, clock: ScanClock) -> np.ndarray:
        """Activity on the clock's grid, in which a brief event sums to 1."""
        return _boxcars(self.onsets_s, self.durations_s, clock.grid_s)

    def surrogate(self, clock: ScanClock, rng: np.random.Generator) -> np.ndarray:
        """The drive with the intervals shuffled and the start moved, which keeps its bursts."""
        start_s = min(clock.span_s[0], self.onsets_s[0])
        length_s = max(clock.span_s[1], self.onsets_s[-1]) - start_s
        gaps_s = np.diff(self.onsets_s, append=self.onsets_s[0] + length_s)
        order = rng.permutation(len(gaps_s))
        offsets_s = np.cumsum(gaps_s[order]) - gaps_s[order] + rng.uniform(0, length_s)
        return _boxcars(start_s + offsets_s % length_s, self.durations_s[order], clock.grid_s)


@dataclass(frozen=True)
class PowerSeries:
    """Band power in standard deviations on the clock's grid, zero where it is unknown."""

    name: str
    label: str
    values: np.ndarray

    def drive(self, clock: ScanClock) -> np.ndarray:
        return self.values

    def surrogate(self, clock: ScanClock, rng: np.random.Generator) -> np.ndarray:
        """The series rotated within the scan and perhaps reversed, which keeps its spectrum."""
        start, stop = np.searchsorted(clock.grid_s, clock.span_s)
        drive = self.values.copy()
        drive[start:stop] = np.roll(drive[start:stop], rng.integers(stop - start))[
            :: rng.choice([-1, 1])
        ]
        return drive


Condition = EventTrain | PowerSeries


def _boxcars(onsets_s: np.ndarray, durations_s: np.ndarray, grid_s: np.ndarray) -> np.ndarray:
    lengths = np.maximum(np.rint(durations_s / STEP_S), 1).astype(int)
    heights = np.maximum(durations_s / BRIEF_S, 1) / lengths
    starts = np.rint((onsets_s - grid_s[0]) / STEP_S).astype(int)
    steps = np.zeros(len(grid_s) + 1)
    np.add.at(steps, np.clip(starts, 0, len(grid_s)), heights)
    np.add.at(steps, np.clip(starts + lengths, 0, len(grid_s)), -heights)
    return np.cumsum(steps[:-1])


def bids_labels(names: Sequence[str]) -> list[str]:
    """Letters and digits only, numbered where they would clash, even if case is ignored."""
    plain = [
        re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name))[:40] or "event"
        for name in names
    ]
    labels = [""] * len(names)
    taken: set[str] = set()
    reserved = {label.lower() for label in plain}
    # Names that are labels already keep them.
    for index in sorted(range(len(names)), key=lambda i: (names[i] != plain[i], names[i])):
        label, number = plain[index], 1
        while label.lower() in taken or (number > 1 and label.lower() in reserved):
            number += 1
            label = f"{plain[index]}{number}"
        labels[index] = label
        taken.add(label.lower())
    return labels


def make_conditions(
    spikes: Sequence[Spike],
    band_power: Mapping[str, tuple[np.ndarray, np.ndarray]],
    clock: ScanClock,
    bad_spans: Sequence[Event] = (),
) -> list[Condition]:
    """One condition per event type, whatever its letter case, and one per band."""
    by_type: dict[str, list[Spike]] = {}
    for spike in sorted(spikes, key=lambda spike: spike.onset_s):
        by_type.setdefault(spike.trial_type.casefold(), []).append(spike)
    groups = [by_type[key] for key in sorted(by_type)]
    names = [Counter(s.trial_type for s in group).most_common(1)[0][0] for group in groups]
    labels = bids_labels([*names, *band_power])

    conditions: list[Condition] = []
    for name, label, group in zip(names, labels, groups, strict=False):
        onsets_s = clock.scan_time(np.array([spike.onset_s for spike in group]))
        durations_s = np.nan_to_num([spike.duration_s for spike in group]).clip(0)
        near = (onsets_s + durations_s > clock.grid_s[0]) & (onsets_s < clock.grid_s[-1])
        sources = Counter(spike.source for spike, keep in zip(group, near, strict=True) if keep)
        conditions.append(EventTrain(name, label, onsets_s[near], durations_s[near], dict(sources)))
    for label, (name, series) in zip(labels[len(names) :], band_power.items(), strict=True):
        conditions.append(PowerSeries(name, label, _standard_power(*series, clock, bad_spans)))
    return conditions


def _standard_power(
    times_s: np.ndarray, values: np.ndarray, clock: ScanClock, bad_spans: Sequence[Event]
) -> np.ndarray:
    """Only power during the scan counts: outside it the EEG's noise is of another kind."""
    nothing = np.zeros(len(clock.grid_s))
    if len(times_s) < 2:
        return nothing
    known = np.isfinite(values)
    for span in bad_spans:
        known &= (times_s < span.onset_s) | (times_s > span.onset_s + span.duration_s)
    scan_s = np.maximum.accumulate(clock.scan_time(times_s))
    volumes = np.floor(clock.grid_s / clock.tr_s).astype(int)
    usable = np.isin(volumes, np.flatnonzero(clock.covered))
    usable &= np.interp(clock.grid_s, scan_s, known, left=0, right=0) > 0.5
    if not usable.any():
        return nothing
    power = np.interp(clock.grid_s, scan_s[known], values[known])
    spread = power[usable].std()
    if spread <= 1e-9 * np.abs(power[usable]).max():
        return nothing
    return np.where(usable, (power - power[usable].mean()) / spread, 0)
