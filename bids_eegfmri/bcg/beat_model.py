"""The pulse artifact as a sum of overlapping beats, each a mix of a few waveforms.

A waveform spans all channels. The first is the mean beat; some have known weights (the preceding
interval, slow change); the weights of the rest are free, and inferred for each beat.
"""

import numpy as np
from scipy import fft, linalg
from scipy.sparse.linalg import LinearOperator, cg

from bids_eegfmri.bcg import discovery
from bids_eegfmri.bcg.epochs import BeatGrid
from bids_eegfmri.bcg.noise import Bands, focal_weights, sample_weights, source_filters, whitener
from bids_eegfmri.bcg.stretch import time_since_beat_s, typical_rr_s
from bids_eegfmri.bcg.waveforms import START_S, WaveformSolver, window_length

MAX_FREE = 28
MAX_SLOW = 4
_FEW_FREE = 8
_MAX_SOURCES = 10
_MAX_SHIFT_S = 0.15
# Whitened energy of one beat, in units of the EEG's variance along it.
_MIN_ALIGNMENT_ENERGY = 60.0
_MIN_COMPONENT_ENERGY = 0.5
_SURE_MARGIN = 4.0


class BeatModel:
    """Holds ``data``, which is tilted and padded, as waveforms, weights and a residual."""

    def __init__(
        self, data: np.ndarray, sfreq: float, n_good: int, beats_s: np.ndarray, mask: np.ndarray
    ):
        self.data, self.sfreq, self.n_good, self.mask = data, sfreq, n_good, mask
        self.rr_s = typical_rr_s(beats_s)
        self.length = window_length(self.rr_s, sfreq)
        self.move_beats(beats_s)
        self.weights = np.ones((len(beats_s), 1))
        self.waveforms = np.zeros((1, self.length, data.shape[1]), np.float32)
        self.n_known = 1
        self.uncertainty = np.zeros((0, 0))
        self.residual = data
        self.trust = mask
        self.update_trust()

    @property
    def n_free(self) -> int:
        return len(self.waveforms) - self.n_known

    def move_beats(self, beats_s: np.ndarray) -> None:
        self.beats_s = beats_s
        self.grid = BeatGrid((beats_s + START_S) * self.sfreq, self.length, len(self.data))
        since_s = time_since_beat_s(beats_s, self.sfreq, len(self.data))
        self._phase = np.where(since_s < self.rr_s, since_s / 0.04, -1).astype(np.int8)

    def update_residual(self) -> None:
        self.residual = self.data - self.grid.synthesise(self.weights, self.waveforms)

    def update_trust(self) -> None:
        good = self.residual[:, : self.n_good]
        self.trust = sample_weights(good, self.trust, self.mask, self._phase, self.sfreq)

    def fit_waveforms(self, hidden: np.ndarray | None = None) -> None:
        """One step, blind to the ``hidden`` samples."""
        trust = self.trust if hidden is None else self.trust * ~hidden
        # Many waveforms would between them learn a part of every spike.
        if self.n_free > _FEW_FREE:
            good = self.residual[:, : self.n_good]
            trust = np.minimum(trust, focal_weights(good, self.mask, self._phase, self.sfreq))
        uncertainty = linalg.block_diag(np.zeros((self.n_known,) * 2), self.uncertainty)
        self.solver = WaveformSolver(
            self.grid, self.sfreq, self.weights, trust, self.n_good, uncertainty
        )
        self.waveforms = self.solver.step(self.residual, self.waveforms)
        self.update_residual()

    def add_known(self, columns: np.ndarray) -> None:
        at = [self.n_known] * columns.shape[1]
        self.weights = np.insert(self.weights, at, columns, axis=1)
        self.waveforms = np.insert(self.waveforms, at, 0, axis=0)
        self.n_known += len(at)

    def add_free(self, scores: np.ndarray, doubts: np.ndarray) -> None:
        self.weights = np.hstack([self.weights, scores * np.sqrt(1 - doubts)])
        self.waveforms = np.pad(self.waveforms, ((0, len(doubts)), (0, 0), (0, 0)))
        self.uncertainty = linalg.block_diag(self.uncertainty, np.diag(doubts * len(scores)))

    def weighted_residual(self) -> np.ndarray:
        """The good channels with outliers clipped, and the gaps' share of power made up."""
        scale = np.sqrt(self.trust / self.mask.mean())
        return self.residual[:, : self.n_good] * scale[:, None]

    def maps(self, limit: int, sure: bool = False) -> np.ndarray:
        """Of the scalp maps that stand out from the EEG, the largest (channels, <= limit).

        They are orthonormal over the good channels. ``sure`` takes only those of the mean beat
        that no rhythm of the EEG could have left in it by chance.
        """
        waveforms, least = self.waveforms, _MIN_COMPONENT_ENERGY
        if sure:
            n_beats = self.trust.sum() / (self.rr_s * self.sfreq)
            waveforms, least = waveforms[:1], max(least, _SURE_MARGIN * self.length / n_beats)
        white = whitener(self.weighted_residual(), self.sfreq)
        flat = waveforms.reshape(-1, waveforms.shape[2]).astype(np.float64)
        courses, values, _ = np.linalg.svd(flat[:, : self.n_good] @ white, full_matrices=False)
        maps = flat.T @ courses[:, values**2 > least]
        _, sizes, axes = np.linalg.svd(maps[: self.n_good], full_matrices=False)
        return maps @ axes[:limit].T / sizes[:limit]


class SourceView:
    """A model seen through its strongest maps, after whitening the EEG by map and frequency.

    Least squares in this view is generalised least squares in the channels. The other channels
    cancel the EEG in these maps, which is why inferring a few weights costs so little of it.
    """

    def __init__(self, model: BeatModel, maps: np.ndarray):
        self.model = model
        self.bands = Bands(len(model.data), model.sfreq)
        self._short = Bands(fft.next_fast_len(2 * model.length, real=True), model.sfreq)
        covariances = self.bands.covariances(model.weighted_residual())
        # The EEG that the free weights took is EEG still; forgetting it would take ever more.
        if model.n_free:
            free = model.waveforms[model.n_known :, :, : model.n_good]
            values, vectors = np.linalg.eigh(model.uncertainty)
            scale = np.sqrt(np.maximum(values, 0) * self._short.n_samples / model.mask.sum())
            for waveform in np.tensordot((vectors * scale).T, free, 1):
                covariances += self._short.covariances(waveform)
        self.filters = source_filters(self.bands.regularise(covariances), maps[: model.n_good])
        self.residual = self.see(model.residual[:, : model.n_good] * model.mask[:, None])
        self.waveforms = np.array([self._see_waveform(each) for each in model.waveforms])

    def see(self, data: np.ndarray) -> np.ndarray:
        return self.bands.apply(data[:, : self.model.n_good], self.filters)

    def _see_waveform(self, waveform: np.ndarray) -> np.ndarray:
        return self._short.apply(waveform[:, : self.model.n_good], self.filters)[: len(waveform)]

    def align(self) -> tuple[np.ndarray, np.ndarray]:
        """Each beat's shift to its best match with the mean beat, and whether none fits better."""
        model, mean = self.model, self.waveforms[0]
        if np.sum(mean**2) < _MIN_ALIGNMENT_ENERGY:
            return np.zeros(len(model.beats_s)), np.zeros(len(model.beats_s), bool)
        lags_s = np.linspace(-_MAX_SHIFT_S, _MAX_SHIFT_S, 301)
        freqs_hz = self._short.freqs_hz
        delays = np.exp(-2j * np.pi * lags_s[:, None] * freqs_hz)[:, :, None]
        spectrum = fft.rfft(mean, self._short.n_samples, axis=0)
        shifted = fft.irfft(spectrum * delays, self._short.n_samples, axis=1)[:, : model.length]
        shifted = shifted.astype(np.float32)
        seen = np.clip(model.grid.cut(model.trust)[:, :, 0], 0, 1)
        beats = (model.grid.cut(self.residual) + mean) * seen[:, :, None]
        match = beats.reshape(len(beats), -1) @ shifted.reshape(len(lags_s), -1).T
        match -= 0.5 * seen @ np.sum(shifted**2, axis=2).T
        # Beat times are good to some milliseconds, but for the odd one that is far off.
        match -= np.minimum(0.5 * (lags_s / 0.01) ** 2, 25)
        return lags_s[np.argmax(match, axis=1)], match.max(axis=1) < -10

    def infer(self, sources: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The free weights of all beats jointly, given what the weights ``start`` leave."""
        model = self.model
        free = self.waveforms[model.n_known :]
        flat = free.reshape(len(free), -1)
        covariances = self.posterior()

        def project(signal: np.ndarray) -> np.ndarray:
            return model.grid.cut(signal * model.trust[:, None]).reshape(len(start), -1) @ flat.T

        def normal(vector: np.ndarray) -> np.ndarray:
            weights = vector.reshape(start.shape)
            return (project(model.grid.synthesise(weights, free)) + weights).ravel()

        def alone(vector: np.ndarray) -> np.ndarray:
            return (covariances @ vector.reshape(*start.shape, 1)).ravel()

        shape = (start.size, start.size)
        change, _ = cg(
            LinearOperator(shape, normal, dtype=float),
            (project(sources) - start).ravel(),
            M=LinearOperator(shape, alone, dtype=float),
            rtol=1e-2,
            maxiter=12,
        )
        return start + change.reshape(start.shape)

    def posterior(self) -> np.ndarray:
        """The covariance (beats, free, free) of each beat's weights, were its neighbours' known."""
        model = self.model
        free = self.waveforms[model.n_known :].astype(np.float64)
        trust = np.clip(model.grid.cut(model.trust)[:, :, 0], 0, 1)
        precision = np.tensordot(trust, np.einsum("ktc,ltc->tkl", free, free), 1)
        return np.linalg.inv(precision + np.eye(len(free)))

    def update_weights(self) -> None:
        """Infer the free weights, make them standard, and drop components that have faded."""
        model, known = self.model, self.model.n_known
        if not model.n_free:
            return
        weights = self.infer(self.residual, model.weights[:, known:])
        change = weights - model.weights[:, known:]
        self.residual -= model.grid.synthesise(change, self.waveforms[known:])
        coverage = np.clip(model.grid.cut(model.trust).mean(axis=(1, 2)), 0, 1)
        uncertainty = np.tensordot(coverage, self.posterior(), 1)
        second_moment = ((weights.T * coverage) @ weights + uncertainty) / coverage.sum()
        root = np.linalg.cholesky(second_moment)
        flat = root.T @ self.waveforms[known:].reshape(model.n_free, -1)
        energies, rotation = np.linalg.eigh(flat @ flat.T)
        rotation = rotation[:, energies > _MIN_COMPONENT_ENERGY][:, ::-1]
        forward, backward = np.linalg.solve(root.T, rotation), (root @ rotation).T
        model.weights = np.hstack([model.weights[:, :known], weights @ forward])
        model.uncertainty = forward.T @ uncertainty @ forward
        for holder in (model, self):
            free = np.tensordot(backward, holder.waveforms[known:], 1).astype(np.float32)
            holder.waveforms = np.concatenate([holder.waveforms[:known], free])
        model.update_residual()

    def discover(self, rng: np.random.Generator) -> int:
        """Add the components that the residual shows at beats and not at other times."""
        model = self.model
        n_beats = len(model.beats_s)
        limit = min(MAX_FREE, n_beats // 8) - model.n_free
        if limit <= 0:
            return 0
        first = round(-START_S * model.sfreq)
        length = round(np.clip(model.rr_s, 0.5, 0.9) * model.sfreq)
        residual = self.residual * np.sqrt(model.trust)[:, None]
        # Each of the strongest sources may scale and shift: the likeliest ways to differ.
        mean = self.waveforms[0, first : first + length]
        courses, _, sources = np.linalg.svd(mean, full_matrices=False)
        shapes = (courses.T[:3, :, None] * sources[:3, None, :]).astype(np.float32)
        shapes = np.concatenate([shapes, np.gradient(shapes, axis=1)])
        likely = linalg.orth(shapes.reshape(len(shapes), -1).T)

        spaces: list[list[np.ndarray]] = [[], [], []]
        for spread in (0, 1, 1):
            starts_s = model.beats_s + spread * rng.uniform(-0.5, 0.5, n_beats) * model.rr_s
            epochs = BeatGrid(starts_s * model.sfreq, length, len(residual)).cut(residual)
            features = discovery.cosine_features(epochs, model.sfreq)
            spaces[0].append(epochs.reshape(n_beats, -1) @ likely)
            spaces[1].append((features @ sources[:3].T).reshape(n_beats, -1))
            spaces[2].append(features.reshape(n_beats, -1))
        scores, doubts = discovery.beat_to_beat(spaces, model.weights, limit)
        model.add_free(scores, doubts)
        return len(doubts)


def view_of(model: BeatModel) -> SourceView | None:
    """None if no waveform stands out from the EEG."""
    maps = model.maps(_MAX_SOURCES)
    return SourceView(model, maps) if maps.size else None


def add_slow_changes(model: BeatModel, rng: np.random.Generator) -> int:
    """These are sought in all channels, since a new head position brings new maps."""
    residual = model.weighted_residual()
    length = round(min(model.rr_s, 0.8) * model.sfreq)
    grid = BeatGrid(model.beats_s * model.sfreq, length, len(residual))
    epochs = grid.cut(residual @ whitener(residual, model.sfreq))
    features = discovery.cosine_features(epochs, model.sfreq, 16.0).reshape(len(epochs), -1)
    scores = discovery.slow_changes(features / (features.std(axis=0) + 1e-12), MAX_SLOW, rng)
    model.add_known(scores)
    return scores.shape[1]


def add_interval(model: BeatModel) -> None:
    """A longer wait fills the heart further, and changes the beat that follows."""
    intervals = np.clip(np.diff(model.beats_s, prepend=np.nan) / model.rr_s, 0.6, 1.4)
    intervals[0] = 1
    if len(intervals) >= 40 and intervals.std() > 0.01:
        model.add_known(((intervals - intervals.mean()) / intervals.std())[:, None])
