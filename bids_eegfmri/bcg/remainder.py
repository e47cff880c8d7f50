"""A Wiener filter for the artifact that no waveform predicts, within the mean beat's maps.

Real beats differ in more ways than can be learned. What is left keeps the maps of the mean beat,
so it is read out by minimum-variance filters. The EEG that leaks into those is bounded twice:
by the quietest phase of the cardiac cycle, and by the power of the EEG outside those maps.
"""

import numpy as np
from scipy import fft, linalg

from bids_eegfmri.bcg.beat_model import BeatModel
from bids_eegfmri.bcg.filters import hats
from bids_eegfmri.bcg.noise import BAND_KNOTS_HZ, Bands, covariance, relative_power, whitener
from bids_eegfmri.bcg.stretch import time_since_beat_s

_MAX_MAPS = 6
_MIN_CHANNELS_FOR_BOUND = 16
_PHASE_STEP_S = 0.1
_REFERENCE_HZ = (20.0, 35.0)
# The leak is at most this multiple of the strongest EEG map outside the artifact's maps...
_MAX_LEAK = 1.0
# ...and at most this multiple of its share where the artifact is weak.
_LEAK_MARGIN = 3.0


class RemainderFilter:
    def __init__(self, model: BeatModel):
        self.n_good = n_good = model.n_good
        self.bands = Bands(len(model.data), model.sfreq)
        self.stages: list[tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]] = []
        wide = n_good >= _MIN_CHANNELS_FOR_BOUND
        maps = model.maps(model.waveforms[:1], min(_MAX_MAPS, max(n_good // 5, 2)))
        if not maps.size:
            return
        maps = maps @ np.linalg.inv(np.linalg.qr(maps[:n_good], mode="r"))
        good_maps = maps[:n_good]
        residual = model.weighted_residual()
        covariances = self.bands.regularise(self.bands.covariances(residual))
        outside = linalg.null_space(good_maps.T)
        self.unrest = np.ones(len(residual), np.float32)
        if outside.size:
            # Spikes, blinks and seizures show outside the maps too, and leak more while they last.
            rest = model.residual[:, :n_good] @ outside.astype(np.float32)
            rest = rest @ whitener(rest * np.sqrt(model.trust)[:, None], model.sfreq)
            self.unrest = np.maximum(relative_power(rest, model.mask, 0.07 * model.sfreq), 1)
            self.unrest = np.maximum(self.unrest / 1.5, 1) ** 2

        unique = np.linalg.inv(good_maps.T @ np.linalg.solve(covariances, good_maps[None]))
        filters = np.linalg.solve(covariances, good_maps[None]) @ unique
        bounds = np.full_like(unique, np.nan)
        if wide:
            strongest = np.linalg.eigvalsh(outside.T @ covariances @ outside)[:, -1, None, None]
            knots_hz = np.array(BAND_KNOTS_HZ)
            weak = (knots_hz > _REFERENCE_HZ[0]) & (knots_hz < _REFERENCE_HZ[1])
            values, vectors = np.linalg.eigh(np.mean((unique / strongest)[weak], axis=0))
            bounds = strongest * (
                (vectors * np.minimum(_LEAK_MARGIN * values, _MAX_LEAK)) @ vectors.T
            )
        mean_beats = model.grid.synthesise(
            model.weights[:, :1], model.waveforms[:1, :, :n_good] @ good_maps
        )
        mean_power = self.bands.covariances(mean_beats)

        knots_s = np.linspace(0, model.rr_s, round(model.rr_s / _PHASE_STEP_S) + 1)
        since_s = time_since_beat_s(model.beats_s, model.sfreq, len(residual))
        phases = hats(np.minimum(since_s, model.rr_s), knots_s)
        self.phases = [(np.flatnonzero(row), row[row > 0, None]) for row in phases]
        spectrum = fft.rfft(residual, axis=0)
        for band, power in enumerate(unique):
            variances, axes = np.linalg.eigh(power)
            sources = self._sources(spectrum, band, filters[band] @ axes)
            # A variation is no larger than the mean beat that it varies.
            least = variances - np.diag(axes.T @ mean_power[band] @ axes)
            bound = np.maximum(np.diag(axes.T @ bounds[band] @ axes), least) / variances
            self._add_stage(band, sources, model.mask, bound, filters[band] @ axes, maps @ axes)

    def _sources(self, spectrum: np.ndarray, band: int, filters: np.ndarray) -> np.ndarray:
        part = self.bands.slices[band]
        result = np.zeros((len(spectrum), filters.shape[1]), np.complex64)
        result[part] = self.bands.weights[band] * (spectrum[part] @ filters.astype(np.complex64))
        return fft.irfft(result, self.bands.n_samples, axis=0)

    def _add_stage(
        self,
        band: int,
        sources: np.ndarray,
        mask: np.ndarray,
        bound: np.ndarray,
        filters: np.ndarray,
        maps: np.ndarray,
    ) -> None:
        """Keep, for each cardiac phase, the directions whose variance exceeds the leak."""
        shares = np.array([np.sum(weight[:, 0] * mask[rows]) for rows, weight in self.phases])
        by_phase = np.array(
            [
                covariance(sources[rows] * np.sqrt(weight)) * len(rows) / max(share, 1)
                for (rows, weight), share in zip(self.phases, shares, strict=True)
            ]
        )
        overall = np.sum(sources**2, axis=0) / mask.sum() + 1e-20
        # The relative error of a variance; a phase has at most one free value per beat or two.
        n_free = 2 * float(self.bands.weights[band].sum()) * shares / len(mask)
        errors = np.sqrt(2 / np.maximum(n_free, 1e-3))
        variances = np.diagonal(by_phase, axis1=1, axis2=2)
        quietest = np.min((variances + 1e-20) * np.exp(np.minimum(2 * errors, 9))[:, None], axis=0)
        leak = np.sqrt(np.fmin(np.minimum(quietest, overall), bound * overall))
        values, vectors = np.linalg.eigh(by_phase / np.outer(leak, leak))
        chance = (1 + errors * np.sqrt(len(leak) / 2)) ** 2 + errors + 0.2
        excess = np.maximum(values - chance[:, None], 0)
        if excess.any():
            self.stages.append((band, filters / leak, vectors, excess, (maps * leak).T))

    def estimate(self, residual: np.ndarray, caution: float = 1.0) -> np.ndarray:
        """The artifact in the residual; ``caution`` multiplies the leak that is assumed."""
        n_channels = residual.shape[1]
        if not self.stages:
            return np.zeros_like(residual)
        spectrum = fft.rfft(residual[:, : self.n_good], axis=0)
        outputs = []
        for band, filters, vectors, excess, _ in self.stages:
            sources = self._sources(spectrum, band, filters)
            output = np.zeros_like(sources)
            for (rows, weight), axes, signal in zip(self.phases, vectors, excess, strict=True):
                if signal.any():
                    gains = signal / (signal + caution * self.unrest[rows, None])
                    output[rows] += (sources[rows] @ axes * gains * weight) @ axes.T
            outputs.append(output)
        maps = np.vstack([stage[-1][:, :n_channels] for stage in self.stages])
        return np.hstack(outputs) @ maps.astype(np.float32)
