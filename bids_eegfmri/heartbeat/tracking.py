"""Finding a waveform that repeats as a heart does, with no model of its shape."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import signal

from bids_eegfmri.heartbeat import rhythm
from bids_eegfmri.heartbeat.matching import PulseFilter
from bids_eegfmri.heartbeat.traces import (
    MAD_TO_SD,
    cut,
    lags,
    nearest,
    running_median,
    smooth,
    vertex,
)

MIN_BEATS = 3
CLEAR_SNR = 8.0
# Peaks picked from noise stand 2 to 3 SD above it, and 1.2 to 1.7 times above their rivals.
_NOISE_PEAK_SNR = 3.0
_MIN_CONTRAST = 2.0
_MIN_STEADINESS = 0.5
_MIN_COVERAGE = 0.5
_PREMATURE_HEIGHT = 0.55
_EXCERPT_S = 60.0


@dataclass(frozen=True)
class Track:
    """Beats at one arbitrary phase, each with the log odds that it is one and its time's SD."""

    times_s: np.ndarray
    log_odds: np.ndarray
    snr: np.ndarray
    error_s: np.ndarray


def width_for(beats_s: np.ndarray) -> float:
    """A window that holds one beat and little of its neighbours."""
    return float(np.clip(np.median(np.diff(beats_s)), 0.35, 0.8))


def follow(pulse_filter: PulseFilter, examples_s: np.ndarray) -> Track | None:
    """All beats like the examples, leaving out the stretches in which none stands out."""
    sfreq = pulse_filter.sfreq
    for _ in range(2):
        pulses = pulse_filter.respond(examples_s)
        heights = cut(pulses, sfreq, examples_s, lags(sfreq, -0.01, 0.01)).max(axis=1)
        guide_s = _clear_peaks(pulses, sfreq, float(np.median(heights)))
        if np.median(heights) <= 0 or len(guide_s) < MIN_BEATS:
            return None
        rest = _unexplained(pulses, sfreq, guide_s)
        noise = np.maximum(_local_noise(rest, sfreq), 0.03)
        scale = np.median(heights) * pulse_filter.gain
        index = signal.find_peaks(pulses, height=0.2 * scale)[0]
        height, sd = pulses[index] / scale[index], noise[index] / scale[index]
        times_s, odds = vertex(pulses, index) / sfreq, _log_odds(height, sd, 1.0)
        if_early = np.maximum(_log_odds(height, sd, _PREMATURE_HEIGHT) - odds - 1, 0)
        path = rhythm.choose(times_s, odds, guide_s, if_early)
        if len(path) < MIN_BEATS:
            return None
        snr = height / sd
        path = path[_in_clear_stretch(snr[path])]
        if len(path) < MIN_BEATS:
            return None
        examples_s = times_s[path]
    # Noise moves a peak by its slope over the peak's curvature.
    slope, at = _local_noise(np.gradient(rest), sfreq), index[path]
    bend = np.maximum(2 * pulses[at] - pulses[at - 1] - pulses[at + 1], 1e-6)
    return Track(examples_s, odds[path], snr[path], slope[at] / bend / sfreq)


def discover(
    data: np.ndarray,
    sfreq: float,
    pulse_s: float,
    tr_s: float | None,
    hint_s: np.ndarray | None = None,
) -> np.ndarray | None:
    """Examples of the strongest waveform with a heart's rhythm, or None if there is none.

    Each start (the hint, and a few typical bursts) is improved in turn on excerpts. The peaks are
    picked by height alone, so that a steady rhythm among them is a finding and no assumption.
    """
    length = min(data.shape[1], round(_EXCERPT_S * sfreq))
    n_excerpts = min(-(-data.shape[1] // length), 3)
    starts = np.linspace(0, data.shape[1] - length, n_excerpts).astype(int)
    for start in sorted(starts, key=lambda s: abs(s - starts[-1] / 2)):
        excerpt = PulseFilter(data[:, start : start + length], sfreq, pulse_s)
        start_s = start / sfreq
        seeds = list(_seeds(excerpt.data, sfreq))
        if hint_s is not None:
            seeds.append(hint_s[(hint_s > start_s) & (hint_s < start_s + length / sfreq)] - start_s)
        found = [_settle(excerpt, seed, tr_s) for seed in seeds]
        merit, beats_s = max(found, key=lambda result: result[0], default=(0.0, np.empty(0)))
        if merit > 0:
            return beats_s + start_s
    return None


def _settle(
    excerpt: PulseFilter, beats_s: np.ndarray, tr_s: float | None
) -> tuple[float, np.ndarray]:
    """The beats that a start leads to, and their merit: zero unless they pass for a heart's."""
    sfreq = excerpt.sfreq
    for _ in range(8):
        if len(beats_s) < MIN_BEATS:
            return 0.0, beats_s
        before_s = beats_s
        beats_s = _centred(excerpt.data, sfreq, beats_s)
        pulses = excerpt.respond(beats_s)
        heights = cut(pulses, sfreq, beats_s, lags(sfreq, -0.03, 0.03)).max(axis=1)
        beats_s = _clear_peaks(pulses, sfreq, float(np.percentile(heights, 70)))
        if len(beats_s) == len(before_s) and np.ptp(beats_s - before_s) < 0.02:
            break
    if len(beats_s) < MIN_BEATS:
        return 0.0, beats_s
    steadiness = rhythm.steadiness(beats_s)
    contrast = _contrast(pulses, sfreq, beats_s)
    coverage = rhythm.coverage(beats_s, excerpt.n_samples / sfreq)
    if (
        not rhythm.FASTEST_S < np.median(np.diff(beats_s)) < rhythm.SLOWEST_S
        or steadiness < _MIN_STEADINESS
        or contrast < _MIN_CONTRAST + 4 / len(beats_s)
        or coverage < _MIN_COVERAGE
        or rhythm.follows_scanner(beats_s, tr_s)
    ):
        return 0.0, beats_s
    half_s = width_for(beats_s) / 2
    mean = cut(excerpt.data, sfreq, beats_s, lags(sfreq, -half_s, half_s)).mean(axis=1)
    return float((mean**2).sum() * len(beats_s) * steadiness), beats_s


def _seeds(data: np.ndarray, sfreq: float) -> Iterator[np.ndarray]:
    """First guesses: the places that resemble one typical burst, in several views of the data."""
    slope = np.gradient(data, axis=1)
    views = [data, slope]
    if len(data) > 1:
        # With the components at one size, an artifact weaker than the EEG gets its turn.
        views += [view / (view.std(axis=1, keepdims=True) + 1e-12) for view in views]
    offsets = lags(sfreq, -0.2, 0.2)
    for view in views:
        power = (view**2).sum(axis=0)
        bursts = signal.find_peaks(smooth(power, sfreq, 0.15), distance=0.5 * sfreq)[0]
        if len(bursts) < MIN_BEATS:
            continue
        bursts = np.sort(bursts[np.argsort(-smooth(power, sfreq, 0.15)[bursts])[:40]])
        models = cut(view, sfreq, bursts / sfreq, offsets).transpose(1, 0, 2)
        models = models.reshape(len(bursts), -1)
        windows = cut(view, sfreq, np.arange(view.shape[1]) / sfreq, offsets).transpose(1, 0, 2)
        likeness = models @ windows.reshape(view.shape[1], -1).T
        energy = np.maximum(smooth(power, sfreq, 0.4), 0) * len(offsets)
        likeness /= np.sqrt(np.outer(energy[bursts], energy + np.median(energy)) + 1e-20)
        # Enough matches for the slowest heart, so that none need be false.
        wanted = max(MIN_BEATS, round(view.shape[1] / sfreq / rhythm.SLOWEST_S))
        matches = []
        for row in likeness:
            peaks = signal.find_peaks(row, distance=rhythm.FASTEST_S * sfreq)[0]
            peaks = peaks[np.argsort(-row[peaks])[:wanted]]
            matches.append((row[peaks].sum(), np.sort(peaks) / sfreq))
        yield max(matches, key=lambda match: match[0])[1]


def _centred(data: np.ndarray, sfreq: float, beats_s: np.ndarray) -> np.ndarray:
    """The beats, moved together to the middle of their mean's strongest part."""
    offsets = lags(sfreq, -0.35, 0.35)
    power = (cut(data, sfreq, beats_s, offsets).mean(axis=1) ** 2).sum(axis=0)
    return beats_s + offsets[smooth(power, sfreq, 0.25).argmax()] / sfreq


def _clear_peaks(pulses: np.ndarray, sfreq: float, height: float) -> np.ndarray:
    index = signal.find_peaks(pulses, height=0.55 * height, distance=0.3 * sfreq)[0]
    return vertex(pulses, index) / sfreq


def _contrast(pulses: np.ndarray, sfreq: float, beats_s: np.ndarray) -> float:
    """How many times higher the pulses are than the largest swing between two of them."""
    index = np.rint(beats_s * sfreq).astype(int)
    margin = round(0.1 * sfreq)
    rivals = np.maximum(pulses, np.abs(_unexplained(pulses, sfreq, beats_s)))
    between = [rivals[a + margin : b - margin].max() for a, b in pairwise(index)]
    return float(np.median(pulses[index]) / (np.median(between) + 1e-12))


def _unexplained(pulses: np.ndarray, sfreq: float, beats_s: np.ndarray) -> np.ndarray:
    """The pulse train less its mean response about the nearest beat, side lobes and all."""
    samples = np.arange(len(pulses))
    reach = round(width_for(beats_s) * sfreq)
    lag = np.rint(samples - beats_s[nearest(samples / sfreq, beats_s)] * sfreq).astype(int)
    lag = np.clip(lag, -reach, reach) + reach
    return pulses - (np.bincount(lag, pulses) / (np.bincount(lag) + 1))[lag]


def _local_noise(pulses: np.ndarray, sfreq: float) -> np.ndarray:
    local = MAD_TO_SD * running_median(np.abs(pulses), round(1.5 * sfreq) | 1)
    return np.maximum(local, np.median(local))


def _log_odds(height: np.ndarray, sd: np.ndarray, expected: float) -> np.ndarray:
    """A beat of the expected height against noise, both as Student's t."""
    spread = np.hypot(sd, 0.2)
    # A large beat is no less a beat, up to the size at which it is a knock on the cable.
    height = np.clip(height - 2, np.minimum(height, expected + spread), None)
    beat = 5.5 * np.log1p(((height - expected) / spread) ** 2 / 10)
    return 2.5 * np.log1p((height / sd) ** 2 / 4) - beat + np.log(sd / spread)


def _in_clear_stretch(snr: np.ndarray) -> np.ndarray:
    """A few doubtful beats among clear ones stand; a longer row of them is noise."""
    return running_median(snr, 11) > _NOISE_PEAK_SNR
