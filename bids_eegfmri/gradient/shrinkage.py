"""Telling the artifact in an average from the EEG and pulse artifact that the average kept."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_eegfmri.gradient.algebra import combine, power, whitening
from bids_eegfmri.gradient.slices import SliceModel

_BAND_EDGES_HZ = (2, 4, 6, 9, 13, 18, 25, 35, 50, 70, 100, 150, 250, 500, 1000)
_MOST_VOLUMES = 100  # enough for a covariance
_PULSE_BELOW_HZ = 14.0
_OUTLIER_POWER = 10.0  # which noise exceeds once in 22,000 times
_SIZES = np.geomspace(0.3, 1e10, 48)


@dataclass(frozen=True)
class _Band:
    bins: slice
    whiten: np.ndarray
    colour: np.ndarray


class Shrinker:
    """The empirical Bayes estimate of a template's spectrum, given the noise around it.

    The artifact of three gradient coils has the same few scalp patterns at all frequencies, and
    its strong harmonics show them. In each harmonic, the part of the average that lies in those
    patterns is kept as far as it stands above the noise; any other part must prove itself.

    ``deviations`` are the volumes' spectra less a fit of ``n_fitted`` regressors, the mean among
    them, to the ``steady`` ones.
    """

    def __init__(
        self, deviations: np.ndarray, steady: np.ndarray, hz: np.ndarray, n_fitted: int = 1
    ):
        _, n_channels, n_bins = deviations.shape
        self.hz = hz
        rows = np.flatnonzero(steady)
        n_all = len(rows)
        self.sample = deviations[rows[:: -(-n_all // _MOST_VOLUMES)]]
        self.sample *= np.float32(np.sqrt(n_all / max(n_all - n_fitted, 1)))
        self.variance = power(self.sample).mean(axis=0)
        self.variance += 1e-9 * self.variance.mean(axis=1, keepdims=True) + 1e-20
        self.scale = np.sqrt(np.exp(np.log(self.variance).mean(axis=1)))[:, None]
        # A steady pulse or pump near a harmonic turns slowly and hardly averages out, so the
        # slowest changes tell best how noisy the mean is.
        orders = np.arange(1, min(max(n_all // 16, 4), n_all - 1) + 1)
        cosines = np.cos(np.pi * np.outer(orders, np.cumsum(steady) - 0.5) / n_all) * steady
        self.slow = combine(cosines * np.sqrt(2 / n_all), deviations)
        level = np.sqrt((self.variance / self.scale**2).mean(axis=0))
        self.noise = np.ones(n_bins)
        self.bands = []
        for bins in _bands(hz, int(np.ceil(4 * n_channels / max(len(self.sample) - 1, 1)))):
            flat = _real_rows(self.sample[:, :, bins] / level[bins])
            ridge = 1e-3 + n_channels / flat.shape[1] / 20
            band = _Band(bins, *whitening(flat @ flat.T / flat.shape[1], ridge))
            self.noise[bins] = _mapped_power(band.whiten, self.sample[:, :, bins]).mean(axis=0)
            self.bands.append(band)
        self.noise += 1e-20

    def evidence(self, spectrum: np.ndarray, n: float) -> np.ndarray:
        """Per harmonic, the power of an average of ``n`` volumes over that of its noise."""
        white = [power(band.whiten @ spectrum[:, band.bins]).mean(axis=0) for band in self.bands]
        return np.concatenate(white) * n / self.noise

    def shrink(
        self,
        spectrum: np.ndarray,
        n: float,
        slices: SliceModel | None = None,
        log_odds: float = 2.0,
    ) -> np.ndarray:
        """The artifact in an average of ``n`` volumes; ``log_odds`` is the proof it must bring."""
        patterns = self._patterns(spectrum, n)
        expected = np.zeros(spectrum.shape, dtype=np.complex64)
        parts = []
        for band in self.bands:
            strengths, axes = np.linalg.eigh(band.whiten @ patterns @ band.whiten.T)
            rows = axes.T @ band.whiten
            white = rows @ spectrum[:, band.bins]
            noise = self._noise_along(rows, band.bins) / n
            if slices and band.bins.start < slices.bins.stop:
                variance = self._usual_noise(rows) / n
                variance[:, band.bins] = noise
                fitted = np.zeros(spectrum.shape, dtype=complex)
                fitted[:, slices.bins] = slices.fit(
                    rows @ spectrum[:, slices.bins], variance[:, slices.bins]
                )
                expected[:, band.bins] = band.colour @ axes @ fitted[:, band.bins]
                white -= fitted[:, band.bins]
            observed = power(white) / noise
            parts.append((axes, white, observed, np.maximum(strengths / strengths[-1], 0)))
        _, odds = np.hstack([_size(observed, strengths) for _, _, observed, strengths in parts])
        # The artifact of a slice or a pause spans many harmonics. A lone slow one is more likely
        # a heart in step with the TR, which does not average out as independent noise does.
        around = ndimage.rank_filter(odds, 1, footprint=np.array([1, 1, 0, 1, 1]), mode="nearest")
        needed = np.where(around > 0.5, log_odds / 2, 3 * log_odds)
        rhythm = (self.hz < _PULSE_BELOW_HZ) & (odds > 8 * np.maximum(around, 0.25))
        doubt = np.where(rhythm, max(n / 3, 3), 1)
        for band, (axes, white, observed, strengths) in zip(self.bands, parts, strict=True):
            observed = observed / doubt[band.bins]
            sizes, odds = _size(observed, strengths)
            prior = np.outer(strengths, sizes * (odds > needed[band.bins]))
            ratio = observed / (1 + prior)
            prior += np.maximum(ratio.mean(axis=0) - 1 - (2 + log_odds) / np.sqrt(len(ratio)), 0)
            prior += np.where(ratio > _OUTLIER_POWER + needed[band.bins], observed, 0)
            expected[:, band.bins] += band.colour @ axes @ (white * prior / (1 + prior))
        expected[:, 0] = 0
        return expected

    def _patterns(self, spectrum: np.ndarray, n: float) -> np.ndarray:
        """The artifact's covariance over channels, with the clear harmonics counting alike."""
        evidence = self.evidence(spectrum, n)
        size = power(spectrum / self.scale).sum(axis=0) + 1e-30
        weight = np.where(evidence > 5, evidence / (evidence + 1000), 0)
        floor = (1e-5 * weight.sum() + 1e-12) / len(spectrum) * np.diag(self.scale[:, 0] ** 2)
        return ((spectrum * weight / size) @ spectrum.conj().T).real + floor

    def _noise_along(self, rows: np.ndarray, bins: slice) -> np.ndarray:
        """The noise of ``rows @ spectrum``: the band's, unless a harmonic's own is larger."""
        own = _mapped_power(rows, self.sample[:, :, bins])
        # An average reference or a copied channel leaves directions with nothing but rounding.
        share = np.maximum((own / self.noise[bins]).mean(axis=1, keepdims=True), 0.02)
        usual = share * self.noise[bins]
        slow = _mapped_power(rows, self.slow[:, :, bins])
        return np.maximum(np.maximum(usual, own), np.where(slow > 2 * usual, slow, 0)) + 1e-20

    def _usual_noise(self, rows: np.ndarray) -> np.ndarray:
        """The noise of ``rows @ spectrum`` at all harmonics, by each band's covariance."""
        levels = [((rows @ band.colour) ** 2).sum(axis=1, keepdims=True) for band in self.bands]
        return np.hstack(
            [level * self.noise[band.bins] for level, band in zip(levels, self.bands, strict=True)]
        )


def _size(observed: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Per harmonic, the likeliest size of the artifact, and its log odds against none."""
    expected = 1 + np.outer(_SIZES, strengths)
    odds = (1 - 1 / expected) @ observed - np.log(expected).sum(axis=1, keepdims=True)
    return np.array([_SIZES[odds.argmax(axis=0)], odds.max(axis=0)])


def _mapped_power(rows: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """The power of ``rows @ spectrum``, averaged over (volumes, channels, harmonics)."""
    mapped = rows.astype(np.float32) @ spectra.view(np.float32)
    total = np.einsum("vrk,vrk->rk", mapped, mapped)
    return (total[:, ::2] + total[:, 1::2]).astype(float) / len(spectra)


def _bands(hz: np.ndarray, fewest_bins: int) -> list[slice]:
    cuts = [0]
    for cut in np.searchsorted(hz, _BAND_EDGES_HZ).tolist():
        if min(cut - cuts[-1], len(hz) - cut) >= max(fewest_bins, 2):
            cuts.append(cut)
    return [slice(a, b) for a, b in zip(cuts, [*cuts[1:], len(hz)], strict=True)]


def _real_rows(spectra: np.ndarray) -> np.ndarray:
    rows = np.ascontiguousarray(spectra.transpose(1, 0, 2), dtype=np.complex64)
    return rows.reshape(len(rows), -1).view(np.float32)
