"""Following the artifact as the head moves, from its own high frequencies.

In every channel the artifact is a mixture of the same few waveforms, one per gradient coil, and
a movement changes only the mixture. Above 30 Hz the artifact is hundreds of times the EEG, so a
tenth of a second shows the mixture there; the waveforms carry it to the frequencies below.
"""

import numpy as np
from scipy import fft

from bids_eegfmri.gradient.algebra import power, whitening
from bids_eegfmri.gradient.background import Background
from bids_eegfmri.gradient.denoising import denoise, spread
from bids_eegfmri.gradient.epochs import Epochs

_BLOCK_S = 0.11
_MOST_WAVEFORMS = 7
_RIDGE = 0.1


def track_changes(
    data: np.ndarray,
    epochs: Epochs,
    template: np.ndarray,
    background: Background,
    slice_period_s: float | None,
) -> np.ndarray:
    """Subtracts, in place, how the artifact departs from its template over time.

    Returns the main time courses of the change, as (courses, volumes).
    """
    gain, scale = background.gain, background.scale
    basis = _basis(template / scale, gain, epochs.hz)
    if not len(basis):
        return np.empty((0, len(epochs)))
    bounds, centres = _blocks(basis * gain, epochs, slice_period_s)
    white = _filtered(data[:, epochs.start : epochs.stop], gain, epochs) / scale
    mixture, misfit, covariance = _fit(white, epochs, basis * gain, bounds)
    del white
    n_channels, n_waves, _ = mixture.shape
    mixture = _discount_noisy(mixture, misfit, len(centres))
    whiten, colour = (m.astype(np.float32) for m in whitening(covariance, 0.02))
    mixture = (whiten @ mixture.reshape(n_channels, -1)).reshape(mixture.shape)
    noise = np.median(_noise(mixture), axis=0)[:, None] + np.float32(1e-20)
    change, courses = denoise((mixture / noise).reshape(n_channels * n_waves, -1), len(centres))
    change = (change.reshape(mixture.shape) * noise).reshape(n_channels, -1)
    change = (scale * colour @ change).reshape(mixture.shape)
    _subtract(data, epochs, basis, change, centres)
    return courses.reshape(len(courses), len(epochs), len(centres)).mean(axis=2)


def _basis(template: np.ndarray, gain: np.ndarray, hz: np.ndarray) -> np.ndarray:
    """The waveforms that make up the channels' templates and their shifts in time.

    They are orthonormal after whitening.
    """
    strength = power(template * gain).sum(axis=1)
    # No single channel, such as the ECG, may claim the basis for itself.
    template = (
        template / np.sqrt(np.maximum(strength / (4 * np.median(strength) + 1e-30), 1))[:, None]
    )
    spectrum = power(template * gain).sum(axis=0)
    if not spectrum.any():
        return template[:0]
    typical_hz = np.sqrt(spectrum @ hz**2 / spectrum.sum())
    stack = np.vstack([template, template * (0.03j * hz / typical_hz)]).astype(complex)
    white = stack * gain
    values, axes = np.linalg.eigh((white @ white.conj().T).real)
    kept = np.flatnonzero(values > 2e-5 * values[-1])[::-1][:_MOST_WAVEFORMS]
    basis = (axes[:, kept] / np.sqrt(values[kept])).T @ stack
    # A waveform that barely shows where it is measured must not be large where it is not.
    unseen = gain < 0.2 * np.median(gain)
    usual = power(template[:, unseen]).sum() / spectrum.sum()
    excess = power(basis[:, unseen]).sum(axis=1) / (25 * usual + 1e-30)
    basis[:, unseen] /= np.maximum(excess, 1)[:, None]
    return basis.astype(np.complex64)


def _blocks(
    white_basis: np.ndarray, epochs: Epochs, slice_period_s: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The inner bounds and the centres of blocks of equal artifact energy, in samples."""
    n = 4 * len(epochs.hz)
    energy = np.cumsum((fft.irfft(white_basis[:3], n) ** 2).sum(axis=0))
    time = np.arange(n) * epochs.period / n
    active_s = np.interp(0.99, energy / energy[-1], time) / epochs.sfreq
    slice_s = slice_period_s or _BLOCK_S
    count = max(int(np.ceil(active_s / slice_s) // np.ceil(_BLOCK_S / slice_s)), 1)
    points = np.interp(np.arange(1, 2 * count) / (2 * count), energy / energy[-1], time)
    return points[1::2], points[::2]


def _filtered(data: np.ndarray, gain: np.ndarray, epochs: Epochs) -> np.ndarray:
    size = fft.next_fast_len(data.shape[1] + round(epochs.sfreq), real=True)
    # In logarithms, so that a line between two harmonics stays in the notch of the nearer.
    hz = fft.rfftfreq(size, 1 / epochs.sfreq)
    response = np.exp(np.interp(hz, epochs.hz, np.log(gain + 1e-4 * gain.max()))).astype(np.float32)
    fade = np.clip(
        np.minimum(np.arange(data.shape[1]), np.arange(data.shape[1])[::-1])
        / (0.04 * epochs.sfreq),
        0,
        1,
    )
    fade = (np.sin(np.pi / 2 * fade) ** 2).astype(np.float32)
    out = np.empty_like(data)
    for first in range(0, len(data), 8):
        spectrum = fft.rfft(data[first : first + 8] * fade, size) * response
        out[first : first + 8] = fft.irfft(spectrum, size)[:, : data.shape[1]]
    return out


def _fit(
    white: np.ndarray, epochs: Epochs, white_basis: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Least squares per block: (channels, waveforms, blocks), the misfit, and its covariance."""
    n_blocks, n_waves = len(bounds) + 1, len(white_basis)
    mixture = np.zeros((len(epochs), n_blocks, len(white), n_waves), dtype=np.float32)
    misfit = np.zeros((len(epochs), n_blocks, len(white)), dtype=np.float32)
    covariance = np.zeros((len(white), len(white)))
    ridge = _RIDGE * epochs.period / 2 / n_blocks * np.eye(n_waves, dtype=np.float32)
    for number, samples, waves in epochs.waveforms(white_basis):
        n = waves.shape[1]
        if not n:
            continue
        cuts = np.ceil(epochs.onsets[number] + bounds - samples.start).astype(int)
        cuts = np.clip(np.concatenate([[0], cuts, [n]]), 0, n)
        index = cuts[:-1, None] + np.arange(np.diff(cuts).max())
        inside = (index < cuts[1:, None])[:, :, None]
        index = np.minimum(index, n - 1)
        design = waves.T[index] * inside
        observed = white.T[index + samples.start - epochs.start] * inside
        gram = design.transpose(0, 2, 1) @ design
        score = design.transpose(0, 2, 1) @ observed
        # Blocks are drawn to their volume's fit as far as they hold too little artifact.
        whole = np.linalg.solve(gram.sum(axis=0) + ridge * 1e-3, score.sum(axis=0))
        fit = np.linalg.inv(gram + ridge) @ (score + ridge @ whole)
        left = observed - design @ fit
        mixture[number] = fit.transpose(0, 2, 1)
        misfit[number] = np.einsum("btc,btc->bc", left, left)
        flat = left.reshape(-1, len(white))
        covariance += flat.T @ flat / (misfit[number].sum() + 1e-20)
    usual = np.median(misfit, axis=0) + 1e-20
    series = mixture.reshape(-1, len(white), n_waves).transpose(1, 2, 0)
    return np.ascontiguousarray(series), (misfit / usual).reshape(-1, len(white)).T, covariance


def _noise(mixture: np.ndarray) -> np.ndarray:
    """Each series' standard deviation from block to block, as (channels, waveforms)."""
    at = np.arange(mixture.shape[2] - 1)[:: -(-mixture.shape[2] // 500) | 1]
    return 1.05 * np.median(np.abs(mixture[:, :, at + 1] - mixture[:, :, at]), axis=2)


def _discount_noisy(mixture: np.ndarray, misfit: np.ndarray, per_volume: int) -> np.ndarray:
    """Where muscle, a spike or a QRS complex spoils a block, its neighbours stand in."""
    excess = np.maximum(misfit - 2, 0)[:, None]
    weight = (1 / (1 + excess)).reshape(len(mixture), 1, -1, per_volume)
    volumes = mixture.reshape(*mixture.shape[:2], -1, per_volume)
    slow = spread((volumes * weight).sum(axis=3) / weight.sum(axis=3), per_volume)
    fast = mixture - slow
    size = ((fast / (_noise(mixture)[:, :, None] + 1e-20)) ** 2).mean(axis=1, keepdims=True)
    return slow + fast * np.clip(1 - 5 * excess / (size + 1e-6), 1 / (1 + excess), 1)


def _subtract(
    data: np.ndarray, epochs: Epochs, basis: np.ndarray, change: np.ndarray, centres: np.ndarray
) -> None:
    knots = (epochs.onsets[:, None] + centres).ravel()
    change = np.ascontiguousarray(change.transpose(0, 2, 1))
    for number, samples, waves in epochs.waveforms(basis):
        near = slice(max(number * len(centres) - 1, 0), (number + 1) * len(centres) + 1)
        order = np.arange(len(knots[near]), dtype=np.float32)
        at = np.interp(np.arange(samples.start, samples.stop), knots[near], order)
        hats = np.maximum(1 - np.abs(at.astype(np.float32) - order[:, None]), 0)
        design = (hats[:, None] * waves).reshape(len(order) * len(waves), -1)
        data[:, samples] -= change[:, near].reshape(len(data), -1) @ design
