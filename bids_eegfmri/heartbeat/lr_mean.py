"""Heartbeats from the left-minus-right mean of the EEG (Rodriguez 2016, chapter 2).

Departures: caps without the 10-10 sites lend their nearest electrodes; the filters are of lower
order and applied once; the derivative is scaled by its 99.5th percentile, not its maximum, which
one movement would set; the least interval follows from the envelope's period, not from a limit of
120 beats a minute; the template is rebuilt from its matches, of which those under a third of the
usual height are dropped; and an interval of two beats is searched for the lost one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal as dsp

from bids_eegfmri.common.signals import Channels, Signal
from bids_eegfmri.heartbeat import rhythm
from bids_eegfmri.heartbeat.sites import direction, directions, site_name
from bids_eegfmri.heartbeat.traces import band_pass, cut, lags, peak_near, running_median, smooth
from bids_eegfmri.heartbeat.tracking import MIN_BEATS

# The thesis's table 1: left site, right site, the right one's angles, and whether it is in the
# reduced subset, which keeps clear of the jaw.
_SITES = (
    ("f9", "f10", 112, 54, False),
    ("ft9", "ft10", 112, 72, True),
    ("tp9", "tp10", 112, 108, True),
    ("f7", "f8", 90, 54, False),
    ("t7", "t8", 90, 90, True),
    ("p7", "p8", 90, 126, True),
    ("c3", "c4", 45, 90, False),
)
_NEAR_DEG = 16.0
_FENCE_S = 0.1
_ROUNDS = 4


@dataclass(frozen=True)
class LrBeats:
    """The early peak of each beat, and the extent about it in which the mean beat is clear."""

    times_s: np.ndarray
    extent_s: tuple[float, float]
    likeness: float
    left: tuple[str, ...]
    right: tuple[str, ...]


def side_channels(channels: Channels, reduced: bool = False) -> tuple[list[int], list[int]]:
    """The good channels at or next to the method's sites on the left and on the right."""
    picks = channels.picks("eeg")
    named = {site_name(channels.names[i]): i for i in picks}
    places = None if {"t7", "t8"} <= named.keys() else directions(channels, picks)
    sides: tuple[set[int], set[int]] = (set(), set())
    for left, right, tilt, turn, in_reduced in _SITES:
        if reduced and not in_reduced:
            continue
        for side, name, sign in zip(sides, (left, right), (-1, 1), strict=True):
            if name in named:
                side.add(named[name])
            elif places is not None:
                closeness = np.nan_to_num(places @ direction(tilt, sign * turn), nan=-1)
                if closeness.max() > np.cos(np.radians(_NEAR_DEG)):
                    side.add(picks[closeness.argmax()])
    good = set(channels.picks("eeg", good_only=True))
    return sorted(sides[0] & good), sorted(sides[1] & good)


def lr_mean_beats(signal: Signal) -> LrBeats | None:
    """The beats of the full or the reduced subset, whichever are more alike."""
    subsets = [side_channels(signal.channels, reduced) for reduced in (False, True)]
    if subsets[0] == subsets[1]:
        subsets.pop()
    found = [beats for subset in subsets if (beats := _from_subset(signal, *subset))]
    return max(found, key=lambda beats: beats.likeness, default=None)


def _from_subset(signal: Signal, left: list[int], right: list[int]) -> LrBeats | None:
    left, right = ([i for i in side if np.ptp(signal.data[i]) > 0] for side in (left, right))
    if not left and not right:
        return None
    # Where one side is lost, the other alone still has the pulse.
    trace = np.zeros(signal.data.shape[1])
    for side, sign in ((left, 1), (right, -1)):
        for index in side:
            trace += signal.data[index] * (sign / len(side))
    step = max(1, int(signal.sfreq // 250))
    wide, sfreq = band_pass(trace, signal.sfreq, 0.75, 50.0)[::step], signal.sfreq / step
    narrow = band_pass(wide, sfreq, 0.75, 10.0)
    early_s, sign, interval_s = _first_pass(narrow, sfreq)
    if len(early_s) < MIN_BEATS:
        return None
    times_s = early_s
    for _ in range(_ROUNDS):
        times_s, extent_s, likeness = _second_pass(narrow, sfreq, times_s, interval_s)
        if len(times_s) < MIN_BEATS:
            return None
    times_s = peak_near(sign * wide, sfreq, peak_near(sign * narrow, sfreq, times_s, 0.02), 0.012)
    names = signal.channels.names
    return LrBeats(
        times_s, extent_s, likeness, tuple(names[i] for i in left), tuple(names[i] for i in right)
    )


def _first_pass(narrow: np.ndarray, sfreq: float) -> tuple[np.ndarray, int, float]:
    """Steps 2.1 to 2.3: the early peaks of typical swings, their sign, and the usual interval."""
    slope = np.gradient(narrow)
    square = np.clip((slope / (np.percentile(np.abs(slope), 99.5) + 1e-12)) ** 2, 1e-12, 1)
    energy = smooth(smooth(-square * np.log(square), sfreq, 0.2), sfreq, 0.15)
    interval_s = _period(energy, sfreq)
    centres = dsp.find_peaks(energy, np.median(energy), distance=0.7 * interval_s * sfreq)[0]
    turns = np.flatnonzero(np.diff(slope > 0)) + 1
    steepest = np.rint(peak_near(np.abs(slope), sfreq, centres / sfreq, 0.1) * sfreq).astype(int)
    after = np.searchsorted(turns, steepest, "right")
    after = after[(after > 0) & (after < len(turns))]
    if len(after) < MIN_BEATS:
        return np.empty(0), 1, interval_s
    early, late = turns[after - 1], turns[after]
    swing = narrow[early] - narrow[late]
    # The direction of the swing depends on that of the magnet's field.
    sign = 1 if np.median(swing) > 0 else -1
    keep = sign * swing > 0
    for values in (sign * swing, late - early):
        keep &= np.abs(values - values[sign * swing > 0].mean()) <= max(
            1.5 * values[sign * swing > 0].std(), 1
        )
    return np.unique(early[keep]) / sfreq, sign, interval_s


def _period(energy: np.ndarray, sfreq: float) -> float:
    """The shortest lag at which the envelope repeats about as well as at any."""
    energy = energy - smooth(energy, sfreq, 2 * rhythm.SLOWEST_S)
    repeats = dsp.correlate(energy, energy, method="fft")[len(energy) - 1 :]
    peaks = dsp.find_peaks(repeats[: round(rhythm.SLOWEST_S * sfreq)], 0)[0]
    peaks = peaks[peaks > rhythm.FASTEST_S * sfreq]
    if not len(peaks):
        return 1.0
    return float(peaks[repeats[peaks] > 0.6 * repeats[peaks].max()][0] / sfreq)


def _second_pass(
    narrow: np.ndarray, sfreq: float, early_s: np.ndarray, interval_s: float
) -> tuple[np.ndarray, tuple[float, float], float]:
    """Steps 2.4 to 3.3: the template's matches, its extent, and how alike they are."""
    intervals = np.diff(early_s)
    intervals = np.append(intervals[intervals < rhythm.GAP * interval_s], interval_s)
    width_s = max(intervals.mean() - 2 * intervals.std(), min(0.5, interval_s))
    offsets = lags(sfreq, -width_s / 3, 2 * width_s / 3)
    epochs = cut(narrow, sfreq, early_s, offsets)
    template = epochs.mean(axis=0)
    clear = offsets[np.abs(template) > epochs.std(axis=0)]
    extent_s = float(clear.min(initial=0) / sfreq), float(clear.max(initial=0) / sfreq)
    match = dsp.oaconvolve(narrow, template[::-1])[offsets[-1] :][: len(narrow)]
    height = np.median(match[np.rint(early_s * sfreq).astype(int)]) / 3
    apart_s = np.clip(extent_s[1] - extent_s[0], 0.6 * interval_s, 0.7 * interval_s)
    times_s = dsp.find_peaks(match, height, distance=apart_s * sfreq)[0] / sfreq
    if len(times_s) < MIN_BEATS:
        return times_s, extent_s, 0.0
    times_s = correct_intervals(times_s, match, sfreq)
    epochs = cut(narrow, sfreq, times_s, offsets)
    norms = np.linalg.norm(epochs, axis=1) * np.linalg.norm(template) + 1e-20
    return times_s, extent_s, float(np.mean(epochs @ template / norms))


def correct_intervals(times_s: np.ndarray, match: np.ndarray, sfreq: float) -> np.ndarray:
    """Step 3.3: move a beat between a long and a short interval to the best match in its fences."""
    intervals = np.diff(times_s)
    local = np.convolve(np.pad(intervals, (1, 2), "edge"), np.full(4, 0.25), "valid")
    outside = np.sign(intervals - local) * (np.abs(intervals - local) > _FENCE_S)
    wrong = np.flatnonzero(outside[:-1] * outside[1:] < 0) + 1
    due_s = (times_s[wrong - 1] + times_s[wrong + 1]) / 2
    moved_s = peak_near(match, sfreq, due_s, _FENCE_S)
    heights = [
        cut(match, sfreq, t, np.zeros(1, dtype=int))[:, 0] for t in (moved_s, times_s[wrong])
    ]
    times_s = times_s.copy()
    # A true ectopic beat has the same pair of intervals, but nothing where it was due.
    times_s[wrong] = np.where(heights[0] > 0.6 * heights[1], moved_s, times_s[wrong])
    times_s = np.unique(times_s)
    intervals = np.diff(times_s)
    double = np.abs(intervals / running_median(intervals, 9) - 2) < 0.25
    lost_s = peak_near(match, sfreq, (times_s[:-1] + intervals / 2)[double], _FENCE_S)
    return np.union1d(times_s, lost_s)
