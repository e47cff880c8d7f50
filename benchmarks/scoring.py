"""How far a cleaned recording is from its truth. Every tool is scored by this same code."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy import signal

SFREQ = 250.0
LOW_HZ, HIGH_HZ, ALPHA_HZ, SHARP_HZ = (1.0, 40.0), (40.0, 100.0), (8.0, 13.0), (14.0, 40.0)
_TRANSIENT_SD = 5.0
_TRANSIENT_GAP_S = 0.25


@dataclass(frozen=True)
class Truth:
    """EEG channels x times at SFREQ, and events in seconds from the first sample."""

    names: list[str]
    brain_uv: np.ndarray  # what the whole chain should return
    with_pulse_uv: np.ndarray  # what gradient removal alone should return
    volumes_s: np.ndarray
    beats_s: np.ndarray  # R peaks
    spikes_s: np.ndarray
    stimuli_s: np.ndarray
    slices_s: np.ndarray = field(default_factory=lambda: np.empty(0))  # from a volume's start

    def of_channels(self, count: int) -> "Truth":
        """So many channels, evenly spread over the list."""
        picks = np.unique(np.linspace(0, len(self.names) - 1, count).round().astype(int))
        return replace(
            self,
            names=[self.names[index] for index in picks],
            brain_uv=self.brain_uv[picks],
            with_pulse_uv=self.with_pulse_uv[picks],
        )

    def save(self, path: Path) -> None:
        np.savez(path, **vars(self))

    @classmethod
    def load(cls, path: Path) -> "Truth":
        with np.load(path) as stored:
            return cls(**{**stored, "names": stored["names"].tolist()})


def band_pass(data: np.ndarray, band_hz: tuple[float, float], sfreq: float = SFREQ) -> np.ndarray:
    return signal.sosfiltfilt(signal.butter(4, band_hz, "band", fs=sfreq, output="sos"), data)


def errors(cleaned_uv: np.ndarray, wanted_uv: np.ndarray) -> dict[str, float]:
    """RMS error in microvolts in two bands, over the whole run and over its middle half."""
    difference = np.subtract(*_same_length(cleaned_uv, wanted_uv))
    quarter = difference.shape[1] // 4
    scores = {}
    for name, band_hz in (("low", LOW_HZ), ("high", HIGH_HZ)):
        power = np.mean(band_pass(difference, band_hz) ** 2, axis=0)
        scores[name] = float(np.sqrt(power.mean()))
        scores[f"{name}_mid"] = float(np.sqrt(power[quarter:-quarter].mean()))
    return scores


def preservation(
    cleaned_uv: np.ndarray, truth: Truth, bad_spans_s: Sequence[tuple[float, float]] = ()
) -> dict[str, float]:
    """Percentages of the brain signal kept, and the number of transients that were not in it.

    `bad_spans_s` are (start, end) of what the tool itself marked. Only transients are excused
    there, since a reader is warned of them.
    """
    cleaned, brain = _same_length(cleaned_uv, truth.brain_uv)
    marked = np.zeros(brain.shape[1], bool)
    for start_s, end_s in bad_spans_s:
        marked[max(round(start_s * SFREQ), 0) : round(end_s * SFREQ)] = True
    scores = {
        "alpha": 100 * band_pass(cleaned, ALPHA_HZ).var() / band_pass(brain, ALPHA_HZ).var(),
        "transients": _count_transients(cleaned, brain, marked),
        "marked": 100 * marked.mean(),
    }
    cleaned, brain = band_pass(cleaned, LOW_HZ), band_pass(brain, LOW_HZ)
    for name, onsets_s, window_s in (
        ("spike", truth.spikes_s, (-0.05, 0.05)),
        ("evoked", truth.stimuli_s, (0.05, 0.45)),
    ):
        if len(onsets_s):
            got, wanted = (_average(data, onsets_s, window_s) for data in (cleaned, brain))
            scores[name] = 100 * np.sum(got * wanted) / np.sum(wanted**2)
    return {name: float(value) for name, value in scores.items()}


def _same_length(cleaned: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Resamplers round the length differently; any greater difference is a fault."""
    if len(cleaned) != len(wanted) or abs(cleaned.shape[1] - wanted.shape[1]) > 1:
        raise ValueError(f"Cleaned data are {cleaned.shape}, the truth is {wanted.shape}")
    n_times = min(cleaned.shape[1], wanted.shape[1])
    return cleaned[:, :n_times], wanted[:, :n_times]


def _average(data: np.ndarray, onsets_s: np.ndarray, window_s: tuple[float, float]) -> np.ndarray:
    offsets = np.arange(round(window_s[0] * SFREQ), round(window_s[1] * SFREQ))
    samples = np.round(onsets_s * SFREQ).astype(int)[:, None] + offsets
    return data[:, samples[(samples[:, 0] >= 0) & (samples[:, -1] < data.shape[1])]].mean(axis=1)


def _count_transients(cleaned: np.ndarray, brain: np.ndarray, marked: np.ndarray) -> int:
    """Moments at which a channel's sharp activity stands out and is not the brain's."""
    cleaned, brain = band_pass(cleaned, SHARP_HZ), band_pass(brain, SHARP_HZ)
    limit = _TRANSIENT_SD * np.median(np.abs(brain), axis=1, keepdims=True) / 0.6745
    created = ((np.abs(cleaned) > limit) & (np.abs(cleaned - brain) > limit)).any(axis=0)
    samples = np.flatnonzero(created & ~marked)
    return int(np.sum(np.diff(samples, prepend=-np.inf) > _TRANSIENT_GAP_S * SFREQ))
