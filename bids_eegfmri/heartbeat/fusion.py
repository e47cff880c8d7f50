"""One series of beats from several ECG leads and the artifact."""

from dataclasses import dataclass, replace

import numpy as np

from bids_eegfmri.heartbeat import rhythm
from bids_eegfmri.heartbeat.ecg import RPeaks
from bids_eegfmri.heartbeat.traces import nearest, robust_sd, running_median
from bids_eegfmri.heartbeat.tracking import CLEAR_SNR, MIN_BEATS, Track

_SAME_BEAT_S = 0.1
# What it counts against a beat that a working lead did not see it.
_UNSEEN_LOG_ODDS = -4.0


@dataclass(frozen=True)
class Series:
    """Beats at the phase of R. ``artifact_s`` is a beat's time in the artifact's track, or NaN."""

    onsets_s: np.ndarray
    source: np.ndarray
    r_peak_s: np.ndarray
    artifact_s: np.ndarray
    log_odds: np.ndarray
    odd: np.ndarray

    @classmethod
    def from_lead(cls, peaks: RPeaks, source: str) -> "Series":
        times_s = peaks.times_s
        unknown = np.full(len(times_s), np.nan)
        sources = np.full(len(times_s), source)
        return cls(times_s, sources, times_s, unknown, peaks.log_odds, peaks.odd)

    @classmethod
    def from_eeg(cls, times_s: np.ndarray, lag_s: float, log_odds: np.ndarray) -> "Series":
        unknown, usual = np.full(len(times_s), np.nan), np.zeros(len(times_s), dtype=bool)
        return cls(times_s - lag_s, np.full(len(times_s), "eeg"), unknown, times_s, log_odds, usual)

    def take(self, index: np.ndarray) -> "Series":
        return Series(*(column[index] for column in vars(self).values()))


def add_lead(beats: Series, other: Series, duration_s: float) -> Series:
    """The beats, with their gaps filled from another lead, whose R may come a little apart."""
    shifts_s = other.onsets_s[nearest(beats.onsets_s, other.onsets_s)] - beats.onsets_s
    same = np.abs(shifts_s) < 2 * _SAME_BEAT_S
    if same.sum() >= MIN_BEATS:
        times_s = other.onsets_s - np.median(shifts_s[same])
        other = replace(other, onsets_s=times_s, r_peak_s=times_s)
    return _fill(beats, other.take(_in_gap(other.onsets_s, beats.onsets_s, duration_s)))


def add_artifact(
    beats: Series, track: Track, lag_s: float, duration_s: float
) -> tuple[Series, np.ndarray]:
    """The beats, each moved to its artifact and joined by those that only the EEG shows.

    Also returns the moves. Each is shrunk by its own uncertainty, so a beat whose artifact is
    faint or lost in a movement stays at its R peak.
    """
    match = nearest(beats.onsets_s + lag_s, track.times_s)
    shifts_s = track.times_s[match] - lag_s - beats.onsets_s
    paired = np.abs(shifts_s) < _SAME_BEAT_S
    moves_s = np.zeros(len(shifts_s))
    if paired.sum() >= MIN_BEATS:
        at = match[paired]
        trend_s = running_median(shifts_s[paired], 41)
        own_s, noise = shifts_s[paired] - trend_s, track.error_s[at] ** 2
        spread = np.full(len(at), max(robust_sd(own_s) ** 2 - float(np.median(noise)), 0))
        # An ectopic beat, or any very clear one, may be far from the usual delay.
        free = beats.odd[paired] | (track.snr[at] > CLEAR_SNR)
        spread = np.maximum(spread, free * (own_s**2 - 9 * noise))
        moves_s = np.interp(beats.onsets_s, beats.onsets_s[paired], trend_s)
        moves_s[paired] += own_s * spread / (spread + noise + 1e-12)
    refined = Series(
        beats.onsets_s + moves_s,
        beats.source,
        beats.r_peak_s,
        np.where(paired, track.times_s[match], np.nan),
        beats.log_odds + paired * np.maximum(track.log_odds[match], 0),
        beats.odd,
    )
    unseen = ~_in_gap(track.times_s - lag_s, beats.onsets_s, duration_s)
    rest = Series.from_eeg(track.times_s, lag_s, track.log_odds + unseen * _UNSEEN_LOG_ODDS)
    alone = np.setdiff1d(np.arange(len(track.times_s)), match[paired])
    return _fill(refined, rest.take(alone)), moves_s[paired]


def lag_between(r_peaks_s: np.ndarray, track: Track, about_s: float) -> float:
    """The usual time from an R peak to its beat in the track."""
    lags_s = track.times_s[nearest(r_peaks_s + about_s, track.times_s)] - r_peaks_s
    near = np.abs(lags_s - about_s) < 2 * _SAME_BEAT_S
    return float(np.median(lags_s[near])) if near.any() else about_s


def _in_gap(times_s: np.ndarray, beats_s: np.ndarray, duration_s: float) -> np.ndarray:
    inside = np.searchsorted(rhythm.gaps(beats_s, duration_s).ravel(), times_s) % 2 == 1
    apart = np.abs(beats_s[nearest(times_s, beats_s)] - times_s) > rhythm.REFRACTORY_S
    return inside & apart


def _fill(beats: Series, extra: Series) -> Series:
    """The likeliest rhythm among both; beats with no rival near them all stay."""
    if not len(extra.onsets_s):
        return beats
    columns = zip(vars(beats).values(), vars(extra).values(), strict=True)
    both = Series(*(np.concatenate(pair) for pair in columns))
    rivals_s = extra.onsets_s[nearest(beats.onsets_s, extra.onsets_s)]
    safe = np.abs(rivals_s - beats.onsets_s) > rhythm.SLOWEST_S / 2
    order = np.argsort(both.onsets_s)
    both, safe = both.take(order), np.pad(safe, (0, len(extra.onsets_s)))[order]
    guide_s = both.onsets_s[np.diff(both.onsets_s, prepend=-np.inf) > rhythm.REFRACTORY_S]
    odds = np.where(safe, 100, both.log_odds)
    return both.take(rhythm.choose(both.onsets_s, odds, guide_s, np.zeros(len(odds))))
