"""A small model of EEG in a scanner, which shares nothing with the simulator or the methods."""

from dataclasses import dataclass

import numpy as np
from scipy import signal as dsp

from bids_eegfmri.common.signals import Bundle, Channels, Signal


@dataclass
class Case:
    signal: Signal
    brain: np.ndarray
    beats_s: np.ndarray
    spikes_s: np.ndarray
    spike_map: np.ndarray

    def error_uv(self, signal):
        return rms(band(signal.data[: len(self.brain)] - self.brain, signal.sfreq))


def band(data, sfreq, low=1.0, high=40.0):
    return dsp.sosfiltfilt(dsp.butter(4, (low, high), "band", fs=sfreq, output="sos"), data)


def rms(data):
    return float(np.sqrt(np.mean(np.square(data))))


def noise(rng, rows, n_samples, sfreq, gain):
    freqs = np.fft.rfftfreq(n_samples, 1 / sfreq)
    data = np.fft.irfft(np.fft.rfft(rng.normal(size=(rows, n_samples))) * gain(freqs), n_samples)
    return data / data.std()


def cap(side):
    """A square grid on a hemisphere; as a checkerboard, it is two arrays of bundles."""
    row, column = np.divmod(np.arange(side * side), side)
    flat = 2.6 * np.column_stack([column / (side - 1) - 0.5, 0.5 - row / (side - 1)])
    polar, azimuth = np.hypot(*flat.T), np.arctan2(flat[:, 1], flat[:, 0])
    xyz = [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    black = (row + column) % 2 == 0
    lines = [("longitudinal", np.flatnonzero(black & (column == i))) for i in range(side)]
    lines += [("transverse", np.flatnonzero(~black & (row == i))) for i in range(side)]
    return np.column_stack(xyz), lines


def dipole_maps(rng, places, count, depth=(0.5, 0.75)):
    sources = rng.normal(size=(count, 3))
    sources[:, 2] = np.abs(sources[:, 2])
    sources *= rng.uniform(*depth, (count, 1)) / np.linalg.norm(sources, axis=1, keepdims=True)
    offsets = np.vstack([places, [0, 0.3, 0.95]])[:, None] - sources
    maps = np.sum(offsets * rng.normal(size=(count, 3)), axis=2)
    maps /= (np.sum(offsets**2, axis=2) + 0.15) ** 1.5
    return maps[:-1] - maps[-1]


def spike_shape(times_s):
    return np.exp(-0.5 * (times_s / 0.014) ** 2) - 0.35 * np.exp(
        -0.5 * ((times_s - 0.14) / 0.06) ** 2
    )


def make(
    seed=0,
    duration_s=120.0,
    sfreq=250.0,
    side=5,
    rr_s=0.85,
    bcg_uv=55.0,
    variation=0.12,
    roughness=0.4,
    wander=0.0,
    step=0.0,
    movement_uv=0.0,
    n_loops=0,
    bundles=False,
    n_spikes=0,
    positions=True,
):
    """Three ringing modes and a smooth pulse wave, each varying by itself from beat to beat.

    ``wander`` adds variation without a fixed waveform, ``step`` changes the maps in mid-run, and
    movement drives the same three modes in bursts, at 20 s and every 30 s after.
    """
    rng = np.random.default_rng(seed)
    places, lines = cap(side)
    n_channels, n_samples = len(places), round(duration_s * sfreq)
    times = np.arange(n_samples) / sfreq
    shape = (n_samples, sfreq)
    brain = dipole_maps(rng, places, 60) @ noise(rng, 60, *shape, lambda f: 1 / (1 + f) ** 0.9)
    alpha = dipole_maps(rng, places, 3) @ noise(rng, 3, *shape, lambda f: np.exp(-((f - 10) ** 2)))
    brain = 15 * brain / brain.std() + 8 * alpha / alpha.std()
    brain += noise(rng, n_channels, *shape, lambda f: f < 100) * 1.5
    spike_map = dipole_maps(rng, places, 1, (0.75, 0.8))[:, 0]
    spike_map *= 120 / spike_map[np.abs(spike_map).argmax()]
    spikes_s = (
        (np.arange(n_spikes) + rng.uniform(0.3, 0.7, n_spikes)) * duration_s / (n_spikes or 1)
    )
    for spike_s in spikes_s:
        brain += np.outer(spike_map, spike_shape(times - spike_s))

    count = int(duration_s / rr_s * 1.3) + 4
    breath = np.sin(2 * np.pi * 0.27 * rr_s * np.arange(count))
    beats_s = np.cumsum(rr_s * (1 + 0.04 * breath + 0.025 * rng.normal(size=count))) - 1.6 * rr_s
    modes = np.zeros((4, n_samples))
    for beat_s, phase in zip(beats_s, breath, strict=True):
        rows = slice(*np.searchsorted(times, (beat_s, beat_s + 1.5)))
        for mode, (hz, decay_s) in enumerate(((3.4, 0.14), (8.7, 0.1), (5.6, 0.12), (1.8, 0.07))):
            gain, delay, detune = variation * rng.normal(size=3)
            t = np.maximum(times[rows] - beat_s - 0.08 - 0.02 * mode - 0.02 * delay, 0)
            envelope = (t / decay_s) ** 2 * np.exp(-t / decay_s * 1.3)
            wave = (1 + gain + variation * phase) * np.sin(2 * np.pi * hz * (1 + 0.2 * detune) * t)
            modes[mode, rows] += wave * envelope
    modes /= modes.std(axis=1, keepdims=True)
    modes[:3] += wander * noise(rng, 3, *shape, lambda f: np.exp(-(((f - 5) / 3) ** 2)))
    maps = np.column_stack([places[:, [0, 1]], places[:, 0] * places[:, 1] * 2, places[:, 0] ** 3])
    maps[:, :3] += 0.5 * roughness * rng.normal(size=(n_channels, 3))
    if bundles:
        maps[:, :3] *= 0.3
        for _, members in lines:
            maps[members, :3] += rng.normal(size=3)
    maps *= (1, 0.5, 0.3, 0.25)
    maps /= rms(maps @ modes)
    modes *= bcg_uv
    bursts = np.exp(-0.5 * (((times - 5) % 30 - 15) / 0.7) ** 2) + 0.1
    modes[:3] += movement_uv * bursts * noise(rng, 3, *shape, lambda f: f / (1 + (f / 4) ** 3))
    change = step * maps.std(axis=0) * rng.normal(size=maps.shape)
    data = brain + maps @ modes + change @ (modes * (times > 0.55 * duration_s))
    loops = rng.normal(size=(n_loops, 3)) @ np.roll(modes[:3], round(0.004 * sfreq), axis=1)
    loops = 0.5 * loops + rng.normal(size=loops.shape)

    names = tuple(f"E{i}" for i in range(n_channels)) + tuple(f"L{i}" for i in range(n_loops))
    wires = [Bundle(f"B{i}", way, tuple(names[j] for j in on)) for i, (way, on) in enumerate(lines)]
    channels = Channels(
        names,
        ("eeg",) * n_channels + ("loop",) * n_loops,
        positions_m=np.vstack([0.09 * places, np.full((n_loops, 3), np.nan)])
        if positions
        else None,
        bundles=tuple(wires) if bundles else None,
    )
    signal = Signal(np.vstack([data, loops]).astype(np.float32), sfreq, channels)
    inside = (beats_s >= 0) & (beats_s < duration_s)
    return Case(signal, brain, beats_s[inside], spikes_s, spike_map)
