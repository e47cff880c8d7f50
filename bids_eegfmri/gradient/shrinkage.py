"""Telling the artifact in an average from the EEG and pulse artifact that the average kept."""

import numpy as np

from bids_eegfmri.gradient.outliers import power

_BAND_EDGES_HZ = (2, 4, 6, 9, 13, 18, 25, 35, 50, 70, 100, 150, 250, 500, 1000)
_MOST_VOLUMES = 160  # enough for a covariance
_OUTLIER_POWER = 9.0  # which noise exceeds once in 8,000 times


class Shrinker:
    """The empirical Bayes estimate of a template's spectrum, given the noise around it.

    The artifact of three gradient coils has the same few scalp patterns at all frequencies, and
    its strong harmonics show them. In each harmonic, the part of the average that lies in those
    patterns is kept as far as it stands above the noise; any other part must prove itself.

    ``deviations`` are the spectra of steady volumes, in order, less their mean.
    """

    def __init__(self, deviations: np.ndarray, hz: np.ndarray):
        n_all, n_channels, n_bins = deviations.shape
        sample = deviations[:: -(-n_all // _MOST_VOLUMES)]
        self.variance = power(sample).mean(axis=0) * n_all / max(n_all - 1, 1)
        self.variance += 1e-9 * self.variance.mean(axis=1, keepdims=True) + 1e-20
        self.channel_scale = np.sqrt(np.exp(np.log(self.variance).mean(axis=1)))
        # The mean's own noise is that of the slowest changes, where a steady pulse may pile up.
        n_slow = min(max(n_all // 12, 4), n_all - 1)
        cosines = np.cos(np.pi * np.outer(np.arange(1, n_slow + 1), np.arange(n_all) + 0.5) / n_all)
        slow = combine(cosines * np.sqrt(2 / n_all), deviations)
        self.noise = np.ones(n_bins)
        self.slow_noise = np.ones(n_bins)
        self.bands = []
        for bins in _bands(hz, int(np.ceil(4 * n_channels / max(len(sample) - 1, 1)))):
            level = (self.variance[:, bins] / self.channel_scale[:, None] ** 2).mean(axis=0)
            flat = _real_rows(sample[:, :, bins] / np.sqrt(level).astype(np.float32))
            whiten, colour = whitening(
                flat @ flat.T / flat.shape[1], 0.003 + n_channels / flat.shape[1] / 4
            )
            white = whiten.astype(np.float32) @ sample[:, :, bins]
            self.noise[bins] = power(white).mean(axis=(0, 1)) * n_all / max(n_all - 1, 1) + 1e-20
            self.slow_noise[bins] = np.median(power(whiten @ slow[:, :, bins]).mean(axis=1), axis=0)
            self.bands.append((bins, whiten, colour))
        self.slow_noise = np.clip(self.slow_noise, self.noise, 4 * self.noise)

    def evidence(self, spectrum: np.ndarray, n: float) -> np.ndarray:
        """Per harmonic, the power of an average of ``n`` volumes over that of its noise."""
        white = [power(whiten @ spectrum[:, bins]).mean(axis=0) for bins, whiten, _ in self.bands]
        return np.concatenate(white) * n / self.noise

    def shrink(self, spectrum: np.ndarray, n: float, log_odds: float = 1.5) -> np.ndarray:
        """The artifact in an average of ``n`` volumes; ``log_odds`` is the proof it must bring."""
        evidence = self.evidence(spectrum, n)
        size = power(spectrum / self.channel_scale[:, None]).sum(axis=0) + 1e-30
        weight = np.where(evidence > 5, evidence / (evidence + 300), 0) / size
        patterns = ((spectrum * weight) @ spectrum.conj().T).real
        patterns += (
            np.diag(self.channel_scale**2) * (1e-5 * (weight * size).sum() + 1e-12) / len(spectrum)
        )
        out = np.zeros(spectrum.shape, dtype=np.complex64)
        for bins, whiten, colour in self.bands:
            strengths, axes = np.linalg.eigh(whiten @ patterns @ whiten.T)
            white = axes.T @ whiten @ spectrum[:, bins]
            observed = power(white) * n / self.slow_noise[bins]
            prior = _prior(observed, np.maximum(strengths / strengths[-1], 0), log_odds)
            out[:, bins] = colour @ axes @ (white * prior / (1 + prior))
        out[:, 0] = 0
        return out


def whitening(covariance: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """A matrix that whitens the channels, whatever their units, and its inverse."""
    scale = np.sqrt(np.diag(covariance).astype(float)) + 1e-15
    values, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    roots = np.sqrt(np.maximum(values, 0) + ridge)
    return (axes / roots) @ axes.T / scale, scale[:, None] * (axes * roots) @ axes.T


def combine(weights: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Sums over the first axis of ``spectra``, with real weights (sums, rows)."""
    flat = np.ascontiguousarray(spectra, dtype=np.complex64).reshape(len(spectra), -1)
    sums = weights.astype(np.float32) @ flat.view(np.float32)
    return sums.view(np.complex64).reshape(*weights.shape[:-1], *spectra.shape[1:])


def _prior(observed: np.ndarray, strengths: np.ndarray, log_odds: float) -> np.ndarray:
    """The artifact's variance in each pattern and harmonic, in units of the noise."""
    sizes = np.geomspace(0.5, 1e10, 36)
    expected = 1 + np.outer(sizes, strengths)
    gain = (1 - 1 / expected) @ observed - np.log(expected).sum(axis=1, keepdims=True)
    prior = np.outer(strengths, sizes[gain.argmax(axis=0)] * (gain.max(axis=0) > log_odds))
    ratio = observed / (1 + prior)
    spread = np.maximum(ratio.mean(axis=0) - 1 - (2 + log_odds) / np.sqrt(len(ratio)), 0)
    return prior + spread + np.where(ratio > _OUTLIER_POWER + log_odds, observed, 0)


def _bands(hz: np.ndarray, fewest_bins: int) -> list[slice]:
    cuts = [0]
    for cut in np.searchsorted(hz, _BAND_EDGES_HZ).tolist():
        if min(cut - cuts[-1], len(hz) - cut) >= max(fewest_bins, 2):
            cuts.append(cut)
    return [slice(a, b) for a, b in zip(cuts, [*cuts[1:], len(hz)], strict=True)]


def _real_rows(spectra: np.ndarray) -> np.ndarray:
    rows = np.ascontiguousarray(spectra.transpose(1, 0, 2), dtype=np.complex64)
    return rows.reshape(len(rows), -1).view(np.float32)
