"""A small model of EEG in a scanner that shares nothing with the package's simulator.

The artifact is a sum of delayed copies of one slice's waveform, tabulated at 100 kHz and read at
the exact sample times, so clock drift, aliasing and the scan's edges come about by themselves.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, signal

from bids_eegfmri.common.events import MarkerSeries
from bids_eegfmri.common.resampling import resample
from bids_eegfmri.common.signals import ArraySource, Channels
from bids_eegfmri.gradient import find_volumes, remove_gradient
from bids_eegfmri.settings.gradient import GradientSettings, TimingSettings

FINE_HZ = 100_000


@dataclass
class Run:
    data: np.ndarray
    truth: np.ndarray
    pulse: np.ndarray
    sfreq: float
    onsets_s: np.ndarray
    slices_s: np.ndarray
    channels: Channels

    @property
    def source(self):
        return ArraySource(self.data, self.sfreq)

    def markers(self, label="R128", rows=slice(None)):
        return series(label, np.ceil(self.onsets_s[rows] * self.sfreq) / self.sfreq)

    def timing(self, markers=(), bolds=(), breaks_s=(), **settings):
        return find_volumes(
            self.source,
            self.channels,
            list(markers),
            bolds,
            TimingSettings(**settings),
            breaks_s=breaks_s,
        )

    def clean(self, timing=None, out_sfreq=250.0, head_tracks=(), n_threads=1, **settings):
        return remove_gradient(
            self.source,
            self.channels,
            timing or self.timing([self.markers()]),
            GradientSettings(**settings),
            out_sfreq=out_sfreq,
            head_tracks=head_tracks,
            n_threads=n_threads,
        )

    def error(self, result, low_hz=1, high_hz=40):
        rate = result.signal.sfreq
        difference = result.signal.data - resample(self.truth, self.sfreq, rate)
        return band(difference, rate, low_hz, high_hz)

    def error_uv(self, result, low_hz=1, high_hz=40):
        return rms(self.error(result, low_hz, high_hz))


def series(label, onsets_s):
    return MarkerSeries(label, "annotations", np.asarray(onsets_s, dtype=float))


def rms(data):
    return float(np.sqrt(np.mean(np.square(data, dtype=float))))


def band(data, sfreq, low_hz, high_hz):
    sos = signal.butter(4, (low_hz, high_hz), "bandpass", fs=sfreq, output="sos")
    return signal.sosfiltfilt(sos, data, padtype="even", padlen=int(sfreq))


def eeg_channels(n):
    return Channels(tuple(f"E{number}" for number in range(n)), ("eeg",) * n)


def slice_waveforms(slice_s, low_pass_hz, order, rectified):
    """dG/dt on three axes and a mechanical ringing, through the amplifier's low-pass."""
    t = np.arange(int((slice_s + 0.12) * FINE_HZ)) / FINE_HZ
    u = t / min(slice_s, 0.07)

    def lobe(start, stop, ramp=0.008):
        return np.clip(np.minimum(u - start, stop - u) / ramp, 0, 1)

    train = lobe(0.3, 0.85) * np.clip(2 * np.sin(2 * np.pi * 930 * t), -1, 1)
    blips = lobe(0.3, 0.85) * np.cos(2 * np.pi * 930 * t) ** 16
    gradients = [
        0.7 * lobe(0.06, 0.11) - 0.5 * lobe(0.25, 0.28) + train,
        0.6 * lobe(0.06, 0.1) - 0.6 * lobe(0.24, 0.28) + 0.1 * blips + 0.5 * lobe(0.88, 0.93),
        0.5 * lobe(0.002, 0.05) + 0.6 * lobe(0.14, 0.2) - 0.8 * lobe(0.21, 0.24),
    ]
    waves = np.gradient(gradients, axis=1) * FINE_HZ * 4.0
    ringing = 25 * np.sin(2 * np.pi * 37 * t) * np.exp(-t / 0.02) + rectified * lobe(0.14, 0.2)
    sos = signal.butter(order, low_pass_hz, fs=FINE_HZ, output="sos")
    return t, signal.sosfilt(sos, np.vstack([waves, ringing]))


def background(rng, n_channels, duration_s, sfreq, pulse_uv):
    """EEG of 16 uV with offsets and amplifier noise, and a pulse artifact; made at 250 Hz."""
    n = int(np.ceil(duration_s * 250)) + 1
    hz = fft.rfftfreq(n, 1 / 250)
    shape = 1 / np.maximum(hz, 0.3) ** 0.75 + 0.5 * np.exp(-((hz - 10) ** 2) / 2)
    sources = fft.irfft(fft.rfft(rng.normal(size=(2 * n_channels, n))) * shape, n)
    eeg = rng.normal(size=(n_channels, 2 * n_channels)) / np.arange(1, 2 * n_channels + 1) ** 0.6
    eeg = eeg @ sources
    eeg *= 16 / rms(band(eeg[:4], 250, 1, 40))
    beats = np.cumsum(0.9 + 0.06 * rng.normal(size=int(duration_s / 0.8) + 2))
    impulses = np.zeros((6, n))
    at = (beats[beats < duration_s] * 250).astype(int)
    impulses[:, at] = 1 + 0.2 * rng.normal(size=(6, len(at)))
    t = np.arange(200) / 250
    kernels = np.sin(2 * np.pi * np.outer([3, 5, 4, 7, 9, 13], t)) * t * np.exp(-t / 0.12)
    pulse = signal.fftconvolve(impulses, kernels, axes=1)[:, :n]
    pulse = rng.normal(size=(n_channels, 6)) * [1, 0.8, 0.5, 0.4, 0.25, 0.15] @ pulse
    pulse *= pulse_uv / rms(pulse)
    total = resample((eeg + pulse).astype(np.float32), 250, sfreq)[:, : round(duration_s * sfreq)]
    total += rng.standard_normal(total.shape, dtype=np.float32)
    return total + rng.uniform(-2000, 2000, (n_channels, 1)).astype(np.float32), pulse


def make_run(
    n_volumes=20,
    *,
    n_channels=8,
    sfreq=1000.0,
    tr_s=2.0,
    n_slices=30,
    pause_s=0.04,
    lead_s=3.3,
    tail_s=3.0,
    drift_ppm=0.0,
    jitter_s=0.0,
    aborted_slices=0,
    steps=(),
    sway=0.0,
    pulse_uv=55.0,
    low_pass=(250.0, 8),
    rectified=0.0,
    own_filters=False,
    seed=0,
):
    """``steps`` are (time_s, relative change); ``sway`` is a continuous relative change."""
    rng = np.random.default_rng(seed)
    clock = 1 + drift_ppm * 1e-6
    slice_s = (tr_s - pause_s) / n_slices
    count = n_volumes + bool(aborted_slices)
    onsets_s = lead_s + np.arange(count) * tr_s * clock + jitter_s * rng.normal(size=count)
    slices_s = (onsets_s[:, None] + np.arange(n_slices) * slice_s * clock).ravel()
    slices_s = slices_s[: n_volumes * n_slices + aborted_slices]
    duration_s = lead_s + count * tr_s + tail_s
    truth, pulse = background(rng, n_channels, duration_s, sfreq, pulse_uv)
    n = truth.shape[1]
    t, waves = slice_waveforms(slice_s, *low_pass, rectified)
    axes = np.zeros((4, n), dtype=np.float32)
    for onset in slices_s:
        at = np.arange(max(int(onset * sfreq), 0), min(int((onset + t[-1]) * sfreq), n))
        position = np.clip((at / sfreq - onset) / clock * FINE_HZ, 0, len(t) - 1.001)
        index, part = position.astype(int), position % 1
        axes[:, at] += waves[:, index] * (1 - part) + waves[:, index + 1] * part
    artifact = rng.normal(size=(n_channels, 4)).astype(np.float32) @ axes
    times = np.arange(n) / sfreq
    courses = [size * np.clip((times - at) / 0.4, 0, 1) for at, size in steps]
    if sway:
        courses += [sway * np.sin(2 * np.pi * 0.27 * times), 3 * sway * times / duration_s]
    for course in courses:
        artifact += rng.normal(size=(n_channels, 4)).astype(np.float32) @ (axes * course)
    if own_filters:
        for row, taps in zip(artifact, rng.normal(size=(n_channels, 12)), strict=True):
            row += 0.1 * signal.lfilter(taps, 1, row)
    return Run(truth + artifact, truth, pulse, sfreq, onsets_s, slices_s, eeg_channels(n_channels))
