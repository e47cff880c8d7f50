"""What the person contributes: brain activity, pulse artifact, ECG and head movement."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from scipy import interpolate, signal

from benchmarks.hybrid.caps import CAP_30, directions, interpolation
from benchmarks.scoring import SFREQ, band_pass

# A recorded beat is cut from 0.3 s before its tallest peak, where the R wave is taken to be.
_BEAT_S, _PEAK_S, _RR_S = 1.0, 0.3, 0.9
_BEAT_MODES = 4  # further modes of the few recorded beats are mostly their owner's EEG


@dataclass(frozen=True)
class Brain:
    data_uv: np.ndarray
    spikes_s: np.ndarray
    stimuli_s: np.ndarray


def make_brain(real: Path, names: Sequence[str], n_times: int, rng: np.random.Generator) -> Brain:
    """EEG recorded outside the scanner, with spikes and evoked responses added."""
    raw = mne.io.read_raw_eeglab(real / "clean" / "eeglab_data.set", verbose="error")
    recorded = raw.rename_channels({"FPz": "Fpz"}).get_data(CAP_30.split(), units="uV")
    recorded -= recorded.mean(axis=1, keepdims=True)
    recorded = signal.resample_poly(recorded, int(SFREQ), int(raw.info["sfreq"]), axis=1)
    # Mirrored, the recording lasts as long as needed and starts anywhere without a jump.
    start = rng.integers(recorded.shape[1])
    mirrored = np.hstack([recorded, recorded[:, ::-1]]).astype(np.float32)
    if n_times <= recorded.shape[1]:
        start = 0
    data = interpolation(CAP_30.split(), names) @ mirrored.take(
        np.arange(start, start + n_times), axis=1, mode="wrap"
    )
    for channel in data:  # sensor noise fills the band above the recording's 64 Hz
        noise = rng.standard_normal(n_times)
        channel += 1.5 * signal.sosfilt(signal.butter(8, 90, fs=SFREQ, output="sos"), noise)

    t = np.arange(-0.2, 0.6, 1 / SFREQ)
    spike = -_bump(t, 0, 0.013) + 0.3 * _bump(t, 0.045, 0.02) - 0.45 * _bump(t, 0.19, 0.06)
    evoked = 0.6 * _bump(t, 0.1, 0.018) - _bump(t, 0.17, 0.025) + 0.7 * _bump(t, 0.32, 0.06)
    spikes_s = _irregular_times(n_times, 2.5, 9.0, rng)
    stimuli_s = _irregular_times(n_times, 1.0, 2.0, rng)
    focus = str(rng.choice(["T7", "T8", "FC5", "FC6", "C3", "C4"]))
    for onset_s in spikes_s:
        size_uv = rng.uniform(70, 160)
        _add(data, onset_s + t[0], size_uv * np.outer(_field(names, focus, 0.5), spike))
    response = 15 * np.outer(_field(names, "POz", 0.7), evoked)
    for onset_s in stimuli_s:
        _add(data, onset_s + t[0], response)
    return Brain(data, spikes_s, stimuli_s)


def heartbeat_times(real: Path, duration_s: float, rng: np.random.Generator) -> np.ndarray:
    """The intervals of MIT-BIH record 100, ectopic beats included, at the BCG's own mean rate."""
    intervals = np.diff(np.load(real / "clean" / "ecg_mitbih100.npz")["beats"])
    intervals = np.roll(intervals * _RR_S / intervals.mean(), rng.integers(len(intervals)))
    beats_s = np.cumsum(np.resize(intervals, int(2 * duration_s))) - rng.uniform(1.0, 1.8)
    return beats_s[beats_s < duration_s]


def make_bcg(
    real: Path, names: Sequence[str], beats_s: np.ndarray, n_times: int, rng: np.random.Generator
) -> np.ndarray:
    """The mean recorded beat plus its leading modes of variation, at their recorded size."""
    beats = recorded_beats(real)
    mean = beats.mean(axis=0)
    _, sizes, modes = np.linalg.svd((beats - mean).reshape(len(beats), -1), full_matrices=False)
    modes = (sizes[:, None] * modes)[:_BEAT_MODES].reshape(-1, *mean.shape) / np.sqrt(len(beats))
    shapes = np.concatenate([mean[None], modes])
    shapes *= signal.windows.tukey(mean.shape[1], 2 * (_BEAT_S - _RR_S) / _BEAT_S)
    # The excerpt has no names. Its channels come in the order of the same laboratory's other one.
    recorded_names = list(np.load(real / "scanner" / "bcg_with_loops.npz")["names"])
    to_cap = interpolation(recorded_names, names)
    intervals = np.diff(beats_s, prepend=beats_s[0] - _RR_S)
    delays_s = 0.02 * (intervals - _RR_S) + rng.normal(0, 0.003, len(beats_s))
    data = np.zeros((len(recorded_names), n_times), np.float32)
    for onset_s in beats_s + delays_s:
        weights = np.r_[1, rng.standard_normal(_BEAT_MODES)]
        _add(data, onset_s, np.tensordot(weights, shapes, 1))
    on_cap = to_cap @ data
    return on_cap * (data.std() / on_cap.std())  # interpolation alone would weaken it


def recorded_beats(real: Path) -> np.ndarray:
    """Beats x channels x times from the quiet part of the excerpt that has no gradient artifact."""
    excerpt = np.load(real / "scanner" / "gradient_then_bcg.npz")
    sfreq = float(excerpt["sfreq"])
    first_s, movement_s, model_peak_s = 18.8, (26.3, 29.0), 33.55
    data = band_pass(excerpt["eeg"][:, round(first_s * sfreq) :], (0.7, 30), sfreq)
    length = round(_BEAT_S * sfreq)
    starts = np.array([round((model_peak_s - _PEAK_S - first_s) * sfreq)])
    for _ in range(3):
        model = np.mean([data[:, start : start + length] for start in starts], axis=0)
        match = signal.correlate(data, model, mode="valid")[0]
        starts, _ = signal.find_peaks(match, height=0.4 * np.sum(model**2), distance=0.65 * sfreq)
        starts_s = first_s + starts / sfreq
        starts = starts[(starts_s + _BEAT_S < movement_s[0]) | (starts_s > movement_s[1])]
    step = round(sfreq / SFREQ)
    return np.array([data[:, start : start + length : step] for start in starts])


def make_ecg(real: Path, beats_s: np.ndarray, n_times: int, rng: np.random.Generator) -> np.ndarray:
    """Recorded in-bore beats, whose wave after R is taller than R, in random order."""
    recorded = np.load(real / "scanner" / "bcg_with_loops.npz")["ecg"].astype(float)
    shapes = [
        signal.resample_poly(recorded[peak - 300 : peak + 700] - recorded.mean(), int(SFREQ), 1000)
        for peak in (631, 1694, 2700)
    ]
    taper = signal.windows.tukey(len(shapes[0]), 0.2)
    data = np.zeros((1, n_times), np.float32)
    for onset_s in beats_s:
        _add(data, onset_s - 0.3, (shapes[rng.integers(len(shapes))] * taper)[None])
    return data


def head_pose(n_moves: int, n_times: int, rng: np.random.Generator) -> np.ndarray:
    """Three rotations x times in degrees: a slow drift, and moves of about one degree."""
    t = np.arange(n_times) / SFREQ
    pose = np.outer(rng.normal(0, 0.1, 3), t / t[-1])
    for index in range(n_moves):
        middle_s = (index + rng.uniform(0.7, 1.3)) * t[-1] / (n_moves + 1)
        progress = np.clip((t - middle_s) / rng.uniform(0.5, 1.2) + 0.5, 0, 1)
        pose += np.outer(rng.normal(0, 0.6, 3), (1 - np.cos(np.pi * progress)) / 2)
    return pose


def movement_voltage(pose: np.ndarray, n_channels: int, rng: np.random.Generator) -> np.ndarray:
    """What turning the leads in the main field induces: 3 T through loops of about 10 cm2."""
    uv_per_degree_per_s = rng.normal(0, 3 * 10e-4 * np.pi / 180 * 1e6, (n_channels, 3))
    return (uv_per_degree_per_s @ np.gradient(pose, 1 / SFREQ, axis=1)).astype(np.float32)


def _bump(t: np.ndarray, centre_s: float, width_s: float) -> np.ndarray:
    return np.exp(-0.5 * ((t - centre_s) / width_s) ** 2)


def _field(names: Sequence[str], centre: str, width_rad: float) -> np.ndarray:
    angles = np.arccos(np.clip(directions(names) @ directions([centre])[0], -1, 1))
    return 1.1 * np.exp(-0.5 * (angles / width_rad) ** 2) - 0.1


def _irregular_times(
    n_times: int, shortest_s: float, longest_s: float, rng: np.random.Generator
) -> np.ndarray:
    duration_s = n_times / SFREQ
    times_s = 3 + np.cumsum(rng.uniform(shortest_s, longest_s, int(duration_s / shortest_s)))
    return np.round(times_s[times_s < duration_s - 3] * SFREQ) / SFREQ


def _add(data: np.ndarray, onset_s: float, wave: np.ndarray) -> None:
    """Add a waveform that may start between samples or reach past either end."""
    onset = onset_s * SFREQ
    samples = np.arange(
        max(int(np.ceil(onset)), 0), min(int(onset + wave.shape[1] - 1), data.shape[1])
    )
    spline = interpolate.CubicSpline(np.arange(wave.shape[1]), wave, axis=1)
    data[:, samples] += spline(samples - onset)
