"""A small model of a heart, its ECG and its artifact, built unlike the simulator's."""

import numpy as np
from scipy import signal

from bids_eegfmri.common.signals import Channels, Signal

# Inclination from the vertex and azimuth from the nose (right positive), in degrees.
SITES = {
    "Fp1": (90, -18), "Fp2": (90, 18), "F7": (90, -54), "F8": (90, 54), "F3": (60, -40),
    "F4": (60, 40), "Fz": (45, 0), "T7": (90, -90), "T8": (90, 90), "C3": (45, -90),
    "C4": (45, 90), "Cz": (0, 0), "P7": (90, -126), "P8": (90, 126), "P3": (60, -140),
    "P4": (60, 140), "Pz": (45, 180), "O1": (90, -162), "O2": (90, 162), "TP9": (112, -108),
    "TP10": (112, 108), "FC5": (70, -69), "FC6": (70, 69), "Oz": (90, 180),
}  # fmt: skip
NAMES = tuple(SITES)
_TILT, _TURN = np.radians(list(SITES.values())).T
XYZ = np.column_stack([np.sin(_TILT) * np.sin(_TURN), np.sin(_TILT) * np.cos(_TURN), np.cos(_TILT)])


def bump(t, centre, width):
    return np.exp(-0.5 * ((t - centre) / width) ** 2)


def field(centre, width=0.7, xyz=XYZ):
    return np.exp(-((xyz - centre) ** 2).sum(axis=1) / (2 * width**2))


def heart(rng, duration_s, bpm=65, ectopic=0.0, irregular=0.025):
    """R peaks, and which of them are ventricular: early, with a full pause after."""
    times = [rng.uniform(0.05, 0.3)]
    while times[-1] < duration_s:
        sway = 0.05 * np.sin(1.6 * times[-1]) + 0.04 * np.sin(0.11 * times[-1])
        times.append(times[-1] + 60 / bpm * np.exp(sway + rng.normal(0, irregular)))
    times = np.array(times[:-1])
    odd = np.zeros(len(times), dtype=bool)
    for i in range(2, len(times) - 1):
        if not odd[i - 1] and rng.random() < ectopic:
            odd[i] = True
            times[i] -= 0.33 * (times[i] - times[i - 1])
    return times, odd


def place(shape, times_s, sfreq, n_samples, span_s=(-0.3, 1.0)):
    """The sum of ``shape(t, index)`` at each of the times."""
    out = None
    for i, time in enumerate(times_s):
        start, stop = (int(np.clip((time + edge) * sfreq, 0, n_samples)) for edge in span_s)
        wave = shape(np.arange(start, stop) / sfreq - time, i)
        if out is None:
            out = np.zeros((*wave.shape[:-1], n_samples))
        out[..., start:stop] += wave
    return out


def ecg(rng, times_s, odd, sfreq, duration_s, flow=1.6, noise_uv=25):
    """``flow`` is the height of the in-bore wave beside R's."""
    squeeze = min(1, np.median(np.diff(times_s))) ** 0.5

    def beat(t, i):
        if odd[i]:
            qrs = -1.3 * bump(t, 0, 0.028) + 0.4 * bump(t, 0.07, 0.025)
        else:
            qrs = bump(t, 0, 0.01) - 0.15 * bump(t, -0.025, 0.008) - 0.3 * bump(t, 0.028, 0.01)
            qrs += 0.12 * bump(t, -0.16 * squeeze, 0.025)
        late = t / squeeze
        wave = bump(late, 0.2, 0.04) * (1 + 0.15 * np.cos(80 * late)) - 0.4 * bump(late, 0.36, 0.05)
        return 800 * rng.normal(1, 0.07) * (qrs + flow * rng.normal(1 - 0.4 * odd[i], 0.1) * wave)

    n = round(duration_s * sfreq)
    wander = 300 * np.sin(1.5 * np.arange(n) / sfreq) + 5000
    return place(beat, times_s, sfreq, n) + wander + rng.normal(0, noise_uv, n)


def brain(rng, sfreq, duration_s, xyz=XYZ, blinks=True):
    """About 15 uV of 1/f activity and alpha, with blinks and electrode offsets."""
    n = round(duration_s * sfreq)
    sources = signal.lfilter([1], [1, -np.exp(-12 / sfreq)], rng.normal(size=(40, n)))
    centres = rng.normal(size=(40, 3))
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    data = np.array([field(c, 0.5, xyz) for c in centres]).T @ sources
    data *= 12 / data.std()
    for centre in ([0.4, -0.9, 0.2], [-0.4, -0.9, 0.2]):
        alpha = signal.lfilter(*signal.iirpeak(10, 8, sfreq), rng.normal(size=n))
        data += np.outer(field(centre, xyz=xyz), 14 * alpha / alpha.std())
    if blinks:
        times = rng.uniform(0, duration_s, max(1, round(duration_s / 4)))
        train = place(lambda t, _: bump(t, 0, 0.05) + 0.5 * bump(t, 0.1, 0.08), times, sfreq, n)
        data += np.outer(field([0, 1, -0.2], 0.45, xyz), 150 * train)
    return data + rng.normal(0, 1.5, data.shape) + rng.normal(0, 3000, (len(xyz), 1))


def artifact(rng, times_s, odd, sfreq, duration_s, size_uv=50, xyz=XYZ):
    """A ringing nod, a roll and a pulse at the temples; also the times at which it starts."""
    starts_s = times_s + 0.1 + rng.normal(0, 0.004, len(times_s))
    ring_hz = rng.uniform([3.5, 6, 2], [5, 9, 3])
    temples = field([1, 0.2, 0], 0.4, xyz) - field([-1, 0.2, 0], 0.4, xyz)
    maps = np.column_stack([xyz[:, 0], 0.6 * xyz[:, 1] * xyz[:, 2] + 0.3 * xyz[:, 2], temples])
    maps += rng.normal(0, 0.12, maps.shape)

    def beat(t, i):
        t = np.maximum(t, 0)
        decay = np.array([[0.09], [0.06], [0.045]])
        waves = (t / decay) ** 2 * np.exp(-t / decay) * np.sin(2 * np.pi * ring_hz[:, None] * t)
        return waves * rng.normal(1, 0.12, (3, 1)) * (0.6 if odd[i] else 1)

    data = maps @ place(beat, starts_s, sfreq, round(duration_s * sfreq))
    return data * size_uv / data.std(), starts_s


def recording(eeg, sfreq, leads=(), names=None):
    names = names or (NAMES if len(eeg) == len(NAMES) else [f"ch{i}" for i in range(len(eeg))])
    channels = Channels(
        (*names, *(f"ECG{i + 1}" for i in range(len(leads)))),
        ("eeg",) * len(eeg) + ("ecg",) * len(leads),
    )
    return Signal(np.vstack([*eeg, *leads]).astype(np.float32), sfreq, channels)


def score(found_s, true_s, tolerance_s=0.05, align=False):
    """Sensitivity, precision and the SD of the timing error in ms."""
    if not len(found_s):
        return 0.0, 0.0, np.inf

    def misses(times_s):
        return times_s - true_s[np.searchsorted((true_s[1:] + true_s[:-1]) / 2, times_s)]

    if align:
        shifts = np.arange(-0.6, 0.6, 0.02)
        shift = max(shifts, key=lambda s: np.exp(-np.abs(misses(found_s - s)) / 0.02).sum())
        found_s = found_s - shift - np.median(misses(found_s - shift))
    errors = misses(found_s)
    hits = errors[np.abs(errors) < tolerance_s]
    return len(hits) / len(true_s), len(hits) / len(found_s), 1000 * hits.std()
