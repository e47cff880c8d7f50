"""What cleaning cannot mend: bad channels, and the movement that is left."""

import numpy as np
from scipy import fft, linalg, ndimage

from bids_eegfmri.bcg.filters import bandpass, row_power, smooth
from bids_eegfmri.bcg.layout import smooth_covariance
from bids_eegfmri.bcg.stretch import MIN_BEATS, Stretch, typical_rr_s

_MAX_WINDOWS = 240
_FLAT_UV = 0.05
_MIN_CHANNELS = 8
_MOVEMENT_POWER = 9.0
_LOOP_POWER = 6.0
_NEVER_BRAIN_UV = 400.0
_MARGIN_S = 0.2


def find_bad_channels(
    data: np.ndarray, picks: list[int], sfreq: float, beats_s: np.ndarray, usable: np.ndarray
) -> dict[int, str]:
    """Reasons by row of ``data`` (channels, samples), for flat and for noisy channels.

    Noisy means large and unlike every other channel, once the mean beat is gone. So neither an
    electrode on an artery nor a focus of discharges, which its neighbours share, is condemned.
    """
    locked = len(beats_s) >= MIN_BEATS
    length = min(round((0.9 * typical_rr_s(beats_s) if locked else 1.0) * sfreq), len(usable))
    starts = np.round(beats_s * sfreq).astype(int) if locked else np.arange(0, len(usable), length)
    starts = starts[(starts >= 0) & (starts + length <= len(usable))]
    starts = starts[[bool(usable[start : start + length].all()) for start in starts]]
    if len(starts) < 2:
        return {}
    starts = starts[:: -(-len(starts) // _MAX_WINDOWS)]
    kept = slice(2, round(2 * 40 * length / sfreq))
    spectra = np.array(
        [fft.dct(data[picks, s : s + length], norm="ortho")[:, kept] for s in starts]
    )
    spectra = spectra.astype(np.float64) / np.sqrt(length)
    flat = np.percentile(np.linalg.norm(spectra, axis=2), 75, axis=0) < _FLAT_UV
    reasons = {picks[index]: "flat" for index in np.flatnonzero(flat)}
    alive = np.flatnonzero(~flat)
    if len(alive) < _MIN_CHANNELS:
        return reasons

    spectra = spectra[:, alive]
    if locked:
        spectra -= np.median(spectra, axis=0)
    sizes = np.linalg.norm(spectra, axis=2) + 1e-12
    # Windows count alike, so that one movement does not make all channels agree.
    scaled = spectra / np.median(sizes, axis=1)[:, None, None]
    rows = scaled.transpose(1, 0, 2).reshape(len(alive), -1)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-12
    likeness = np.abs(rows @ rows.T - np.eye(len(alive))).max(axis=1)
    size = np.percentile(sizes, 80, axis=0)
    own = size * np.sqrt(1 - np.minimum(likeness, 1) ** 2)
    noisy = (likeness < 0.5) & (size > 2.5 * np.median(size)) & (own > 5 * np.median(own))
    noisy |= size > 20 * np.median(size)
    for index in np.flatnonzero(noisy):
        reasons[picks[alive[index]]] = f"noisy ({size[index] / np.median(size):.0f} x the median)"
    return reasons


def find_movement(stretch: Stretch, cleaned: np.ndarray, artifact: np.ndarray) -> np.ndarray:
    """True where the cleaned EEG (1-40 Hz) is still far too large, and not like the brain's.

    Size alone would also mark generalised discharges. So an episode must show in the loops, or
    be too rough over the scalp, or keep to the pulse artifact's maps, or exceed any EEG.
    """
    sfreq, usable = stretch.sfreq, stretch.usable
    step = max(round(0.05 * sfreq), 1)
    power = smooth(_block_means(cleaned**2, step), 0.3 * sfreq / step)
    calm = usable[::step][: len(power)]
    marked = np.zeros(len(cleaned), bool)
    if not calm.any():
        return marked
    ratios = power / (np.median(power[calm], axis=0) + 1e-12)
    excess = np.percentile(ratios, 60, axis=1)
    episodes, _ = ndimage.label(excess > _MOVEMENT_POWER / 3)

    shaking = np.zeros(len(cleaned))
    if stretch.loops.size:
        shaking = smooth(row_power(bandpass(stretch.loops, sfreq, (0.3, 0.7))), 1.0 * sfreq)
        shaking /= np.median(shaking[usable]) + 1e-12
    tests = _map_tests(stretch, artifact)
    margin = round(_MARGIN_S * sfreq)
    for (blocks,) in ndimage.find_objects(episodes):
        if excess[blocks].max() < _MOVEMENT_POWER:
            continue
        rows = slice(blocks.start * step, blocks.stop * step)
        centred = cleaned[rows] - cleaned[rows].mean(axis=1, keepdims=True)
        total = np.sum(centred**2)
        if (
            shaking[rows].max() > _LOOP_POWER
            or np.median(power[blocks].max(axis=0)) > _NEVER_BRAIN_UV**2
            or any(np.sum((centred @ basis) ** 2) > share * total for basis, share in tests)
        ):
            marked[max(rows.start - margin, 0) : rows.stop + margin] = True
    return marked


def _block_means(values: np.ndarray, step: int) -> np.ndarray:
    return values[: len(values) // step * step].reshape(-1, step, values.shape[1]).mean(axis=1)


def _map_tests(stretch: Stretch, artifact: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """Subspaces of maps, each with the share of an episode's power that the brain stays under."""
    n_good = stretch.n_good
    if n_good < 2 * _MIN_CHANNELS:
        return []
    tests = []
    sample = artifact[::4, :n_good]
    sample = sample - sample.mean(axis=1, keepdims=True)
    if sample.any():
        tests.append((linalg.eigh(sample.T @ sample)[1][:, -3:], 0.85))
    if stretch.positions is not None:
        known = np.isfinite(stretch.positions[:, 0])
        modes = linalg.eigh(smooth_covariance(stretch.positions[known]))[1]
        tests.append((np.eye(n_good)[:, known] @ modes[:, : -min(known.sum() // 2, 20)], 0.12))
    return tests
