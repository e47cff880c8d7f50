"""A Wiener filter for the artifact that no waveform predicts, within the mean beat's maps.

Real beats differ in more ways than can be learned. What is left keeps the maps of the mean beat,
so it is read out by minimum-variance filters. The EEG that leaks into those is bounded twice:
by the quietest phase of the cardiac cycle, and by the power of the EEG outside those maps.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from bids_eegfmri.bcg.beat_model import BeatModel
from bids_eegfmri.bcg.filters import hats, smooth
from bids_eegfmri.bcg.geometry import Origin, trusted_positions
from bids_eegfmri.bcg.layout import smooth_covariance
from bids_eegfmri.bcg.noise import BAND_KNOTS_HZ, Bands, matrix_power, relative_power, whitener
from bids_eegfmri.bcg.readout import pooled_filters
from bids_eegfmri.bcg.stretch import time_since_beat_s

_MAX_MAPS = 16
_MIN_CHANNELS_FOR_BOUND = 16
_PHASE_STEP_S = 0.1
_WEAK_ARTIFACT_HZ = (20.0, 35.0)
_STRONG_ARTIFACT_HZ = (2.0, 6.0)
_MAX_STEEPENING = 2.0
_MAX_VARIATION = 2.0
_NEGLIGIBLE = 0.005
# Below this, EEG that is lost is made up for. Above, the artifact let through would pass for alpha.
_SLOW_HZ = 7.0
_TOLERATED_LOSS = 0.03
_CALM_S = 1.0
_CALM_POWER = 4.0
# The margin on the predicted leak falls once this share of the maps' power exceeds the first.
_LEAK_MARGINS = (2.2, 1.3)
_PROOF = (0.15, 0.5)


@dataclass(frozen=True)
class _Stage:
    """One band: filters to sources with a leak of one, and per phase their excess variance.

    Over a cycle it takes ``mean_shares`` along ``mean_axes``, made up for as far as ``restored``.
    """

    band: int
    filters: np.ndarray
    axes: np.ndarray
    excess: np.ndarray
    maps: np.ndarray
    calm: np.ndarray
    mean_axes: np.ndarray
    mean_shares: np.ndarray
    restored: float


class RemainderFilter:
    """Fitted to a model's residual. ``proven`` is the share of the maps' power beyond the bound."""

    def __init__(self, model: BeatModel, positions: np.ndarray | None):
        self.n_good = n_good = model.n_good
        self.bands = Bands(len(model.data), model.sfreq)
        self.stages: list[_Stage] = []
        self.proven = 0.0
        self.origin: Origin = "unknown"
        maps = model.maps(min(_MAX_MAPS, max(round(0.4 * n_good), 2)), sure=True)
        if not maps.size:
            return
        residual = model.weighted_residual()
        measured = self.bands.covariances(residual)
        covariances = self.bands.regularise(measured)
        outside = linalg.null_space(maps[:n_good].T)
        self.unrest = _unrest(model, outside)
        unique = np.linalg.inv(maps[:n_good].T @ np.linalg.solve(covariances, maps[None, :n_good]))
        # With nothing better known, all that the filters pass may be EEG.
        leaks = 100 * unique
        if n_good >= _MIN_CHANNELS_FOR_BOUND:
            leaks = _lesser(leaks, _leaks_by_spectrum(unique, outside.T @ covariances @ outside))
            positions, self.origin = trusted_positions(covariances, maps[:n_good], positions)
            if positions is not None:
                leaks = _lesser(leaks, _leaks_by_smoothness(covariances, maps[:n_good], positions))
        n_free = self.bands.n_free * model.mask.mean()
        filters = pooled_filters(covariances, n_free, maps[:n_good], _lesser(unique, leaks))
        # Sources that are uncorrelated both in all and in their leak.
        passed = filters.transpose(0, 2, 1) @ measured @ filters + 1e-6 * unique
        ratios, axes = map(np.array, zip(*map(linalg.eigh, passed, leaks), strict=True))
        back = np.linalg.inv(axes)
        widths = np.array([weight.sum() for weight in self.bands.weights])
        powers = widths[:, None] * ratios * np.sum(back**2, axis=2)
        beyond = np.maximum(1 - _LEAK_MARGINS[0] / ratios, 0)
        self.proven = float(np.sum(powers * beyond) / powers.sum())
        shares = np.interp(self.proven, _PROOF, _LEAK_MARGINS) / ratios
        # A variation is not much larger than the beats that it varies.
        fitted = model.grid.synthesise(model.weights, model.waveforms[..., :n_good] @ maps[:n_good])
        beats = np.sum(axes * (self.bands.covariances(fitted).sum(axis=0) @ axes), axis=1)
        shares = np.maximum(shares, 1 - _MAX_VARIATION * beats / ratios)
        filters = filters @ axes

        knots_s = np.linspace(0, model.rr_s, round(model.rr_s / _PHASE_STEP_S) + 1)
        since_s = time_since_beat_s(model.beats_s, model.sfreq, len(residual))
        phases = hats(np.minimum(since_s, model.rr_s), knots_s)
        self.phases = [(np.flatnonzero(row), row[row > 0, None]) for row in phases]
        durations = phases @ model.mask / model.mask.sum()
        spectrum = fft.rfft(model.residual[:, :n_good] * model.mask[:, None], axis=0)
        for band, share in enumerate(shares):
            sources = self._sources(spectrum, band, filters[band])
            calm = _calm(sources, model)
            # The variance that is usual, so that a long seizure does not pass for artifact.
            usual = sources * calm * np.sqrt(model.trust)[:, None]
            leak, directions, excess = self._by_phase(band, usual, model.mask, share * ratios[band])
            to_scalp = leak[:, None] * back[band] @ maps.T
            sizes = np.sum((directions.transpose(0, 2, 1) @ to_scalp) ** 2, axis=2)
            power = np.trace(covariances[band]) * self._bandwidth(band)
            if np.mean(np.sum(sizes * excess, axis=1)) <= _NEGLIGIBLE * power:
                continue
            gains = durations[:, None] * excess / (excess + 1)
            taken, along = np.linalg.eigh(
                np.einsum("pik,pk,pjk->ij", directions, gains, directions)
            )
            taken, restored = np.clip(taken, 0, 1), 0.0
            if BAND_KNOTS_HZ[band] < _SLOW_HZ:
                rest = power - self._bandwidth(band) * np.trace(unique[band])
                restored = _to_restore(taken, np.sum((along.T @ to_scalp) ** 2, axis=1), rest)
            reading = filters[band] / leak
            self.stages.append(
                _Stage(band, reading, directions, excess, to_scalp, calm, along, taken, restored)
            )

    def _bandwidth(self, band: int) -> float:
        """The share of white noise's power that a band passes."""
        return float(np.sum(self.bands.weights[band] ** 2)) / len(self.bands.freqs_hz)

    def _sources(self, spectrum: np.ndarray, band: int, filters: np.ndarray) -> np.ndarray:
        part = self.bands.slices[band]
        result = np.zeros((len(spectrum), filters.shape[1]), np.complex64)
        result[part] = self.bands.weights[band] * (spectrum[part] @ filters.astype(np.complex64))
        return fft.irfft(result, self.bands.n_samples, axis=0)

    def _by_phase(
        self, band: int, sources: np.ndarray, mask: np.ndarray, density: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The leak's SD, and per cardiac phase the directions and variances that exceed it.

        ``density`` bounds the leak, as the variance that white noise of the same level would have.
        """
        counts = np.array([weight[:, 0] @ mask[rows] for rows, weight in self.phases])
        sums = np.array(
            [(sources[rows] * weight).T @ sources[rows] for rows, weight in self.phases]
        )
        overall = sums.sum(axis=0) / mask.sum()
        # The relative error of each phase's variance, from its number of free values.
        n_free = 2 * float(self.bands.weights[band].sum()) * counts / len(mask)
        errors = np.sqrt(2 / np.maximum(n_free, 0.1))
        by_phase = sums / np.maximum(counts, 1)[:, None, None]
        upper = np.diagonal(by_phase, axis1=1, axis2=2) * np.exp(2 * errors)[:, None]
        leak = np.minimum(np.diag(overall), density * self._bandwidth(band))
        leak = np.sqrt(np.min(np.vstack([leak, upper[n_free > 4]]), axis=0) + 1e-20)
        # A phase that few beats have shown is taken to be like the others.
        doubt = (len(leak) / (len(leak) + n_free))[:, None, None]
        values, vectors = np.linalg.eigh(
            ((1 - doubt) * by_phase + doubt * overall) / np.outer(leak, leak)
        )
        chance = ((1 + np.minimum(errors * np.sqrt(len(leak) / 2), 0.5)) ** 2)[:, None]
        # The leak is an upper bound: the further a variance exceeds it, the more is artifact.
        excess = np.maximum((values / chance) ** 2 - 1, 0)
        return leak, vectors.astype(np.float32), excess.astype(np.float32)

    def estimate(self, residual: np.ndarray) -> np.ndarray:
        """The artifact in a residual."""
        spectrum = fft.rfft(residual[:, : self.n_good], axis=0)
        outputs = []
        for stage in self.stages:
            sources = self._sources(spectrum, stage.band, stage.filters) * stage.calm
            output = np.zeros_like(sources)
            for (rows, weight), axes, excess in zip(
                self.phases, stage.axes, stage.excess, strict=True
            ):
                axes, excess = axes[:, excess > 0], excess[excess > 0]
                if excess.size:
                    gains = weight * excess / (excess + self.unrest[rows, None])
                    output[rows] += (sources.take(rows, axis=0) @ axes * gains) @ axes.T
            if stage.restored:
                shares = stage.mean_shares
                shares = stage.restored * shares / (shares + (1 - shares) * self.unrest[:, None])
                output -= ((sources - output) @ stage.mean_axes * shares) @ stage.mean_axes.T
            outputs.append(output)
        maps = np.vstack([stage.maps[:, : residual.shape[1]] for stage in self.stages])
        return np.hstack(outputs) @ maps.astype(np.float32)


def _to_restore(shares: np.ndarray, leaks: np.ndarray, rest: float) -> float:
    """How far, from 0 to 1, to make up for the ``shares`` that a band's filter takes of the EEG.

    A Wiener filter shrinks the EEG with the artifact. Raising what it leaves by the same shares
    gives most back where the two are of a size, and lets little through where artifact dominates.
    ``leaks`` is the EEG's power in each direction, and ``rest`` its power outside them.
    """
    surplus = shares @ leaks - _TOLERATED_LOSS * (rest + leaks.sum())
    return float(np.clip(surplus / ((shares * (1 - shares)) @ leaks + 1e-20), 0, 1))


def _leaks_by_spectrum(unique: np.ndarray, outside: np.ndarray) -> np.ndarray | None:
    """Per band, the covariance of the EEG that the filters let through; None if unknowable.

    It is seen above 20 Hz, where the artifact is weak, and scaled to each band as the EEG outside
    the maps is. That fails if the high band holds sensor noise instead of EEG.
    """
    knots_hz = np.array(BAND_KNOTS_HZ)
    weak = np.flatnonzero((knots_hz > _WEAK_ARTIFACT_HZ[0]) & (knots_hz < _WEAK_ARTIFACT_HZ[1]))
    strong = (knots_hz > _STRONG_ARTIFACT_HZ[0]) & (knots_hz < _STRONG_ARTIFACT_HZ[1])
    logs = np.log(np.linalg.eigvalsh(outside))[:, ::-1]
    # The first map outside depends on the reference, and holds most of the alpha rhythm.
    levels = np.exp(logs[:, 1:8].mean(axis=1))[:, None, None]
    reference = weak[np.argmin(np.linalg.slogdet((unique / levels)[weak])[1])]
    spreads = logs[:, :8].std(axis=1)
    steepening = max(spreads[strong].mean() / (spreads[reference] + 1e-6), 1)
    if steepening > _MAX_STEEPENING:
        return None
    values, vectors = np.linalg.eigh(unique[reference] / levels[reference])
    return levels * ((vectors * np.maximum(values, values**steepening)) @ vectors.T)


def _leaks_by_smoothness(
    covariances: np.ndarray, maps: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """The same, had the EEG the usual smoothness and nearly its largest size outside the maps.

    Maps made by wires are rough, so little of a smooth field can pass for them.
    """
    known = np.isfinite(positions[:, 0])
    prior, maps = smooth_covariance(positions[known]), maps[known]
    outside = linalg.null_space(maps.T)
    outside = outside @ matrix_power(outside.T @ prior @ outside, -0.5)
    sizes = np.linalg.eigvalsh(outside.T @ covariances[:, known][:, :, known] @ outside)
    return sizes[:, -3, None, None] * matrix_power(maps.T @ np.linalg.solve(prior, maps), -1)


def _lesser(first: np.ndarray, second: np.ndarray | None) -> np.ndarray:
    """Per band and direction, the smaller of two covariances."""
    if second is None:
        return first
    values, vectors = map(np.array, zip(*map(linalg.eigh, second, first), strict=True))
    roots = first @ vectors
    return (roots * np.clip(values, 1e-9, 1)[:, None]) @ roots.transpose(0, 2, 1)


def _calm(sources: np.ndarray, model: BeatModel) -> np.ndarray:
    """The share of each source, at each time, that is no more than its usual power.

    The pulse goes on all the time. What rises far above that is something else, and stays.
    """
    power = smooth(sources**2, _CALM_S * model.sfreq)
    limit = _CALM_POWER * np.median(power[model.mask > 0][::8], axis=0) + 1e-20
    return limit / np.maximum(power, limit)


def _unrest(model: BeatModel, outside: np.ndarray) -> np.ndarray:
    """How much more EEG leaks at each sample: spikes and seizures show outside the maps too."""
    if not outside.size:
        return np.ones(len(model.data), np.float32)
    rest = model.residual[:, : model.n_good] @ outside.astype(np.float32)
    rest = rest @ whitener(rest * np.sqrt(model.trust)[:, None], model.sfreq)
    return np.maximum(relative_power(rest, model.mask, 0.07 * model.sfreq) / 1.5, 1) ** 2
