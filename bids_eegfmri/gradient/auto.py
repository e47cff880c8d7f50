"""The default method: one long template, shrunk to what is proven, and its changes over time."""

import numpy as np
from scipy import fft, ndimage

from bids_eegfmri.gradient.algebra import combine, power
from bids_eegfmri.gradient.background import measure_background
from bids_eegfmri.gradient.job import Job
from bids_eegfmri.gradient.shrinkage import Shrinker
from bids_eegfmri.gradient.slices import slice_model
from bids_eegfmri.gradient.tracking import track_changes

DESCRIPTION = (
    "The gradient artifact was removed with a template from all motion-free volumes, shrunk by "
    "empirical Bayes over frequencies and scalp patterns. Its changes with head position were "
    "estimated from the artifact above 30 Hz and subtracted at all frequencies."
)
REASON = (
    "One template from all steady volumes copies the least EEG into each, and the artifact's own "
    "high frequencies show where it changes."
)
_STRICT_LOG_ODDS = 6.0
_MOST_COURSES = 8


def subtract_auto(job: Job, source_sfreq: float, mains_hz: tuple[float, ...]) -> np.ndarray:
    """Cleans ``job.data`` in place, and returns the mean template.

    A first template gives the waveforms whose changes are tracked. With those changes gone, the
    template is estimated again, with what still varies with sampling phase, movement or time.
    """
    epochs, steady, slice_s = job.epochs, job.steady, job.scan.slice_period_s
    n = int(steady.sum())
    slices = slice_model(job.scan, epochs.hz)
    phase = _phase_regressors((job.scan.onsets_s + job.origin_s) * source_sfreq, n)
    # A phase that turns slowly could be mistaken for movement; it is left until that is out.
    turns = np.abs(np.diff(phase[:, :1], axis=0)).sum() > 12
    early = _regressors(phase if turns else phase[:, :0], steady * 1.0)
    left = job.deviations
    found = _regress_out(early, steady * 1.0, left)
    shrinker = Shrinker(left, steady, epochs.hz, len(found))
    template = shrinker.shrink(job.mean + found[0], n, slices)
    removed = np.array([job.mean, *(_aliased(shrinker, row, n, epochs.hz) for row in found[1:])])
    if len(found) > 1:
        left += combine(early[:, 1:], (found - removed)[1:])
    background = measure_background(left, steady, template, epochs, slice_s, mains_hz)
    aliased = combine(early[:, 1:], removed[1:]) if removed[1:].any() else None
    if aliased is not None:
        epochs.subtract(job.data, aliased)
    courses = track_changes(job.data, epochs, template, background, slice_s)

    left = epochs.analyse(job.data)
    weights = _weights(left, steady, shrinker, job.eeg)
    if aliased is not None:
        left += aliased
        del aliased
    by_phase = _regressors(phase, weights)
    design = _regressors(_main_courses(courses, steady), weights, by_phase)
    found = _regress_out(design, weights, left)
    shrinker = Shrinker(left, steady, epochs.hz, len(found))
    n_eff = float(weights.sum())
    template = found[0] = shrinker.shrink(job.mean + found[0], n_eff, slices)
    own = template * ~background.lines
    for row in range(1, len(found)):
        if row < by_phase.shape[1]:
            found[row] = _aliased(shrinker, found[row], n_eff, epochs.hz)
        else:
            found[row] = _moved(shrinker, found[row], n_eff, own / np.abs(design[:, row]).max())
    model = combine(np.hstack([design, -early]), np.concatenate([found, removed]))
    _add_slow_changes(model, left, weights, own, shrinker)
    epochs.subtract(job.data, model)
    return template


def _phase_regressors(onsets: np.ndarray, n_steady: int) -> np.ndarray:
    """What the amplifier aliased depends on where its samples fall within the artifact."""
    orders = np.arange(1, min(n_steady // 10 + 1, 5) + 1) if n_steady >= 6 else np.empty(0)
    angles = 2 * np.pi * np.outer(onsets % 1, orders)
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(onsets), -1)


def _main_courses(courses: np.ndarray, steady: np.ndarray) -> np.ndarray:
    """The largest independent time courses of the change, within the range of steady volumes."""
    known = courses[:, steady]
    centre = known.mean(axis=1, keepdims=True)
    axes, sizes, _ = np.linalg.svd(known - centre, full_matrices=False)
    kept = np.flatnonzero(sizes > 3 * np.sqrt(steady.sum()))[
        : min(_MOST_COURSES, steady.sum() // 8)
    ]
    main = (courses - centre).T @ axes[:, kept] / sizes[kept] * np.sqrt(steady.sum())
    return np.clip(main, main[steady].min(axis=0), main[steady].max(axis=0))


def _regressors(
    columns: np.ndarray, weights: np.ndarray, earlier: np.ndarray | None = None
) -> np.ndarray:
    """A constant, or the earlier regressors, and what each column adds to those before it.

    Each has a weighted mean square of one.
    """
    share = weights / weights.sum()
    design = np.ones((len(weights), 1)) if earlier is None else earlier
    for column in columns.T:
        column = column - design @ (design.T @ (share * column))
        size = np.sqrt(share @ column**2)
        if size > 2e-3 and np.abs(column).max() < 12 * size:
            design = np.column_stack([design, column / size])
    return design


def _regress_out(design: np.ndarray, weights: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Each regressor's spectrum. The fit is taken from ``spectra`` in place."""
    found = combine(design.T * weights / weights.sum(), spectra)
    for first in range(0, len(spectra), 16):
        spectra[first : first + 16] -= combine(design[first : first + 16], found)
    return found


def _moved(shrinker: Shrinker, spectrum: np.ndarray, n: float, limit: np.ndarray) -> np.ndarray:
    """What goes with a movement but rivals the artifact is the movement's own signal, and stays."""
    size, most = (power(x / shrinker.scale).sum(axis=0) for x in (spectrum, limit))
    spectrum = spectrum * (size < 0.1 * most)
    if shrinker.evidence(spectrum, n).max() < 3:
        return np.zeros_like(spectrum)
    return shrinker.shrink(spectrum, n, log_odds=_STRICT_LOG_ODDS)


def _aliased(shrinker: Shrinker, spectrum: np.ndarray, n: float, hz: np.ndarray) -> np.ndarray:
    """Aliased artifact has many lines; one or two that turn with the phase are the pump's."""
    evidence = shrinker.evidence(spectrum, n)
    highest = ndimage.maximum_filter1d(evidence, 2 * round(2 / hz[1]) + 1)
    if np.count_nonzero((evidence == highest) & (evidence > 4)) < 5:
        return np.zeros_like(spectrum)
    return shrinker.shrink(spectrum, n, log_odds=_STRICT_LOG_ODDS)


def _weights(
    spectra: np.ndarray, steady: np.ndarray, shrinker: Shrinker, eeg: list[int]
) -> np.ndarray:
    """One for ordinary volumes, and less for those with bursts of muscle or other noise."""
    inverse = np.zeros_like(shrinker.variance)
    inverse[eeg] = 1 / shrinker.variance[eeg]
    centre = combine(steady / steady.sum(), spectra)
    level = np.array([np.vdot(power(row - centre), inverse) for row in spectra])
    return steady / np.maximum(level / (2 * np.median(level[steady]) + 1e-30), 1)


def _add_slow_changes(
    model: np.ndarray,
    left: np.ndarray,
    weights: np.ndarray,
    template: np.ndarray,
    shrinker: Shrinker,
) -> None:
    """Adds what still drifts in the artifact's strong harmonics, such as a warming coil's hum.

    This is a Wiener filter across volumes: a moving average as short as each harmonic needs.
    """
    n = len(left)
    clarity = (power(template) / shrinker.variance).mean(axis=0)
    strong = np.flatnonzero(
        (clarity > 30) & (clarity > 0.2 * ndimage.maximum_filter1d(clarity, 15))
    )
    if n < 16 or not len(strong):
        return
    slow = fft.dct(
        left[:, :, strong] * weights[:, None, None].astype(np.float32), axis=0, norm="ortho"
    )
    observed = power(slow)
    observed /= np.median(observed[n // 2 :], axis=0) / np.log(2) + 1e-20
    observed = observed.mean(axis=1)
    gain = np.zeros(observed.shape, dtype=np.float32)
    low = 1
    while low < n // 2:
        high = min(2 * low + 1, n // 2)
        level = observed[low:high].mean(axis=0) + 1e-20
        gain[low:high] = np.where(level > 2 + 4 / np.sqrt(high - low), 1 - 1 / level, 0)
        low = high
    # A change as large as the harmonic itself is a line of the pump or the mains.
    change = (power(slow) * gain[:, None] ** 2 / shrinker.variance[:, strong]).sum(axis=0) / n
    gain *= change.mean(axis=0) < 0.03 * clarity[strong]
    model[:, :, strong] += fft.idct(slow * gain[:, None], axis=0, norm="ortho")
