"""Episodes of movement, told from discharges and blinks by their scalp maps, never by size."""

import numpy as np
from scipy import ndimage, signal

from bids_eegfmri.bcg.dual_array import RATIO_RANGE
from bids_eegfmri.bcg.filters import bandpass, row_power, smooth
from bids_eegfmri.bcg.layout import smooth_covariance
from bids_eegfmri.bcg.noise import covariance, whitener
from bids_eegfmri.bcg.stretch import Stretch

_MIN_CHANNELS = 16
_ROUGHNESS = 0.12
_PULSE_SHARE = 0.95
# The further a slow swing exceeds the EEG's power, the less its map need be the pulse's.
_NOD_POWERS = (5.0, 9.0, 60.0, 200.0)
_NOD_SHARES = (0.995, 0.985, 0.93, 0.8)
_MAX_NOD_HZ = 5.5
_DETAIL_SHARE = 0.7
_LOOP_SHARE = 0.85
_WINDOW_S = 2.0
# Multiples of the usual power.
_EPISODE_POWER = 12.0
_LEFT_POWER = 9.0
_LOOP_POWER = 6.0
_MAX_MOVEMENT_HZ = 15.0
_NEVER_BRAIN_UV = 500.0
_MARGIN_S = 0.2


class MapJudge:
    """Knows maps that no brain makes: rough all over, following the wiring, or the pulse's own."""

    def __init__(self, stretch: Stretch, eeg: np.ndarray, pulse: np.ndarray):
        """``eeg`` and ``pulse`` are typical samples of each, in the good channels."""
        self.wiring = stretch.wiring
        self.pulse_maps = np.zeros((stretch.n_good, 0))
        self.rough: np.ndarray | None = None
        if stretch.n_good < _MIN_CHANNELS:
            return
        values, vectors = np.linalg.eigh(covariance(pulse - pulse.mean(axis=1, keepdims=True)))
        strong = values[-3:] > 0.1 * np.mean(row_power(eeg)) * stretch.n_good / 3
        self.pulse_maps = vectors[:, -3:][:, strong]
        if stretch.positions is not None:
            known = np.isfinite(stretch.positions[:, 0])
            prior = smooth_covariance(stretch.positions[known]) + 0.05 * np.eye(known.sum())
            self.rough = 0.05 * np.linalg.inv(prior) @ np.eye(len(known))[known]
            # Where the EEG itself is rough, the positions or the gains are off.
            usual = np.median(self._roughness(np.linalg.eigh(covariance(eeg))[1][:, -5:]))
            self.limit = max(_ROUGHNESS, 2.5 * usual)

    def _roughness(self, maps: np.ndarray) -> np.ndarray:
        """What a smooth field misses at the median electrode, so that a focus is not rough."""
        return np.median(np.abs(self.rough @ maps), axis=0) / (maps.std(axis=0) + 1e-20)

    def is_wired(self, maps: np.ndarray) -> np.ndarray:
        """For maps (good channels, n)."""
        wired = np.zeros(maps.shape[1], bool)
        if self.rough is not None:
            wired |= self._roughness(maps) > self.limit
        if self.wiring is not None:
            wired |= self.wiring.compare(maps)[1] > RATIO_RANGE[1]
        return wired

    def pulse_share(self, maps: np.ndarray) -> np.ndarray:
        """The share of each map's variance over the scalp that the pulse's main maps explain."""
        centred = maps - maps.mean(axis=0)
        inside = np.sum((self.pulse_maps.T @ centred) ** 2, axis=0)
        return inside / (np.sum(centred**2, axis=0) + 1e-20)


def _is_rhythmic(course: np.ndarray, sfreq: float) -> bool:
    """Three or more cycles at 2-6 Hz, as in generalised spike-waves. A head rings for fewer."""
    products = np.r_[signal.correlate(course, course)[len(course) - 1 :], np.zeros(int(sfreq) + 2)]
    lags = np.arange(round(sfreq / 6), round(sfreq / 2))
    again = (products[lags] > 0.5 * products[0]) & (products[2 * lags] > 0.2 * products[0])
    return bool(again.any() and np.any(products[: len(lags)] < 0))


class EpisodeFilter:
    """For ``auto``: where a map far exceeds its usual power and is no brain's, takes it out.

    A map also goes if the loops shake, and follow its course.
    """

    def __init__(
        self,
        residual: np.ndarray,
        trust: np.ndarray,
        sfreq: float,
        judge: MapJudge,
        pulse_maps: np.ndarray,
        loops: np.ndarray,
    ):
        self.n_good = n_good = len(pulse_maps)
        self.windows: list[tuple[slice, np.ndarray, np.ndarray]] = []
        hop = round(_WINDOW_S * sfreq / 2)
        self.taper = np.hanning(2 * hop + 1)[:-1, None].astype(np.float32)
        quiet = residual[:, :n_good] * trust[:, None]
        white = whitener(quiet, sfreq)
        usual = np.mean(row_power(quiet))
        # A smooth discharge may resemble the pulse's maps, but not down to their fine detail.
        detail = np.linalg.qr(white @ pulse_maps)[0]
        calm_loops = np.mean(row_power(loops)[trust > 0.5]) if loops.size else 0.0
        for start in range(0, len(residual) - 2 * hop, hop):
            rows = slice(start, start + 2 * hop)
            if trust[rows].min() > 0.5:
                continue
            window = residual[rows] * np.sqrt(self.taper / hop)
            values, vectors = np.linalg.eigh(covariance(window[:, :n_good] @ white) * 2 * hop)
            vectors, values = vectors[:, values > _EPISODE_POWER], values[values > _EPISODE_POWER]
            courses = window[:, :n_good] @ white @ vectors
            maps = window.T @ courses / values
            good = maps[:n_good]
            speeds_hz = np.sqrt(np.sum(np.diff(courses, axis=0) ** 2, axis=0) / values)
            speeds_hz *= sfreq / (2 * np.pi)
            fine = np.sum((detail.T @ vectors) ** 2, axis=0) > _DETAIL_SHARE
            shares, powers = judge.pulse_share(good), values * np.mean(good**2, axis=0) / usual
            moving = judge.is_wired(good) | (fine & (shares > _PULSE_SHARE))
            # A nod: a large, slow, single swing with nearly the pulse's very map.
            for k in np.flatnonzero(
                shares > np.interp(powers, _NOD_POWERS, _NOD_SHARES, left=np.inf)
            ):
                moving[k] |= speeds_hz[k] < _MAX_NOD_HZ and not _is_rhythmic(courses[:, k], sfreq)
            if (
                loops.size
                and smooth(row_power(loops[rows]), hop / 2).max() > _LOOP_POWER * calm_loops
            ):
                sensed = np.hstack([loops[rows], np.gradient(loops[rows], axis=0)])
                basis = np.linalg.qr(sensed * np.sqrt(self.taper))[0]
                moving |= np.sum((basis.T @ courses) ** 2, axis=0) > _LOOP_SHARE * values
            # A head that is known to move turns about its other axes too.
            if np.any(moving & (powers > 1) & (shares > _PULSE_SHARE)):
                moving |= (shares > _PULSE_SHARE) & (speeds_hz < _MAX_NOD_HZ)
            moving &= (speeds_hz < _MAX_MOVEMENT_HZ) & (powers > 0.1)
            if moving.any():
                filters = white @ vectors * (1 - (_EPISODE_POWER / values) ** 2)
                self.windows.append((rows, filters[:, moving], maps[:, moving].T))

    def estimate(self, data: np.ndarray) -> np.ndarray:
        artifact = np.zeros_like(data)
        for rows, filters, maps in self.windows:
            courses = data[rows, : self.n_good] @ filters
            artifact[rows] += self.taper * courses @ maps[:, : data.shape[1]]
        return artifact


def find_movement(
    stretch: Stretch, cleaned: np.ndarray, artifact: np.ndarray, repaired: np.ndarray | None
) -> tuple[np.ndarray, int]:
    """True where movement is left in the good channels (1-40 Hz), or was only patched over.

    An episode is far too large in most channels. It must also show in the loops, or have a map
    that no brain makes, or exceed any EEG: size alone would mark generalised discharges.
    Also counts the episodes that were large and no more.
    """
    sfreq, usable = stretch.sfreq, stretch.usable
    step = max(round(0.05 * sfreq), 1)
    blocks = cleaned[: len(cleaned) // step * step].reshape(-1, step, cleaned.shape[1])
    power = smooth(np.einsum("btc,btc->bc", blocks, blocks) / step, 0.3 * sfreq / step)
    usual = np.median(power[usable[::step][: len(power)]], axis=0) + 1e-12
    excess = np.percentile(power / usual, 60, axis=1)
    marked = np.zeros(len(cleaned), bool)
    if repaired is not None:
        marked = smooth(repaired, 0.3 * sfreq) > _LEFT_POWER * usual.mean()

    shaking = np.zeros(len(cleaned))
    if stretch.loops.size:
        shaking = smooth(row_power(bandpass(stretch.loops, sfreq, (0.3, 0.7))), 1.0 * sfreq)
        shaking /= np.median(shaking[usable]) + 1e-12
    calm = np.flatnonzero(excess <= np.median(excess)) * step
    judge = MapJudge(stretch, cleaned[calm], artifact[calm])
    n_unmarked = 0
    for (found,) in ndimage.find_objects(ndimage.label(excess > _LEFT_POWER / 3)[0]):
        if excess[found].max() < _LEFT_POWER:
            continue
        rows = slice(found.start * step, found.stop * step)
        main_map = np.linalg.eigh(covariance(cleaned[rows]))[1][:, -1:]
        marked[rows] |= bool(
            shaking[rows].max() > _LOOP_POWER
            or np.median(power[found].max(axis=0)) > _NEVER_BRAIN_UV**2
            or judge.is_wired(main_map)[0]
            or (
                judge.pulse_share(main_map)[0] > _PULSE_SHARE
                and not _is_rhythmic(cleaned[rows] @ main_map[:, 0], sfreq)
            )
        )
        n_unmarked += not marked[rows].any()
    return ndimage.maximum_filter1d(marked, 2 * round(_MARGIN_S * sfreq) + 1), n_unmarked
