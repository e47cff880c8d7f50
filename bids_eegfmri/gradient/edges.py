"""The beginning and end of a scan, where the artifact does not repeat."""

import numpy as np

from bids_eegfmri.common.resampling import Resampler
from bids_eegfmri.common.signals import SignalSource
from bids_eegfmri.gradient.algebra import whitening
from bids_eegfmri.gradient.epochs import Epochs
from bids_eegfmri.gradient.results import Scan
from bids_eegfmri.gradient.trace import mean_repeat

_N_DONORS = 6
_SETTLING_S = 0.008
_STEP_REACH_S = 0.032
_LASTING_S = 0.9


def sharpen_edges(data: np.ndarray, sfreq: float, source: SignalSource, scan: Scan) -> None:
    """Undoes, in place, what the anti-alias filter made of the artifact's start and end.

    The filter rings on both sides of each. Afterwards the artifact is zero outside the scan and
    periodic inside it. The ringing is predicted at the full rate from the nearest whole volumes.
    The click that is left at the very edge is removed too.
    """
    for edge_s in (scan.start_s, scan.stop_s):
        _sharpen(data, sfreq, source, scan, edge_s)


def _sharpen(
    data: np.ndarray, sfreq: float, source: SignalSource, scan: Scan, edge_s: float
) -> None:
    rate = source.sfreq
    actual = Resampler(rate, sfreq, source.n_samples)
    reach = int(np.ceil(actual.reach / actual.step))
    first, last = (
        max(round(edge_s * sfreq) - reach, 0),
        min(round(edge_s * sfreq) + reach, data.shape[1]),
    )
    settling = max(round(_SETTLING_S * rate), 5)
    margin_s = 2.2 * max(actual.reach, settling) / rate
    inside_s = np.clip(edge_s, scan.start_s + 0.01, scan.stop_s - 0.01)
    own_s = scan.onsets_s[max(np.searchsorted(scan.onsets_s, inside_s) - 1, 0)]
    shifts_s = scan.onsets_s - own_s
    room_s = np.minimum(edge_s + shifts_s - scan.start_s, scan.stop_s - edge_s - shifts_s)
    shifts_s = shifts_s[room_s > margin_s]
    if not len(shifts_s):
        return
    shifts = shifts_s[np.argsort(np.abs(shifts_s))[:_N_DONORS]] * rate
    low = round((edge_s - margin_s) * rate)
    index = low + np.arange(round(2 * margin_s * rate))

    def padded(start: int, stop: int) -> np.ndarray:
        a, b = max(start, 0), min(stop, source.n_samples)
        return np.pad(source.read(a, b), ((0, 0), (a - start, stop - b)), mode="edge")

    endless = mean_repeat(padded, low + shifts, len(index))
    gated = endless * ((index >= round(scan.start_s * rate)) & (index < round(scan.stop_s * rate)))
    recorded = (index >= 0) & (index < source.n_samples)
    click = _click(padded(low, low + len(index)) - gated, recorded, settling)
    if sfreq == rate:
        data[:, index[recorded]] -= click[:, recorded]
        return
    gated += click

    def piece(model: np.ndarray, start: int, stop: int) -> np.ndarray:
        return model[:, np.clip(np.arange(start, stop) - low, 0, len(index) - 1)]

    as_recorded = actual.span(lambda a, b: piece(gated, a, b), first, last)
    unmirrored = Resampler(rate, sfreq, source.n_samples, mirror=False)
    periodic = unmirrored.span(lambda a, b: piece(endless, a, b), first, last)
    start, stop = np.ceil(np.array([scan.start_s, scan.stop_s]) * sfreq - 1e-6)
    samples = np.arange(first, last)
    data[:, first:last] -= as_recorded - periodic * ((samples >= start) & (samples < stop))


def _click(left: np.ndarray, recorded: np.ndarray, reach: int) -> np.ndarray:
    """What stands out from a straight line across the middle of ``left``, where the edge is.

    For a few milliseconds the amplifier's filter settles, and the artifact is neither absent nor
    periodic. Low-passed, that click would look like an epileptic spike.
    """
    t = np.arange(len(recorded)) - len(recorded) // 2
    within = recorded & (np.abs(t) <= reach)
    beside = recorded & ~within & (np.abs(t) <= 2 * reach)
    click = np.zeros_like(left)
    if not within.any() or beside.sum() < 3:
        return click
    on_both_sides = (t[beside] < 0).any() and (t[beside] > 0).any()
    basis = np.vander(t / reach, 2 if on_both_sides else 1)
    left = left - left[:, beside] @ np.linalg.pinv(basis[beside]).T @ basis.T
    if np.median(np.abs(left[:, within]).max(axis=1) - 6 * left[:, beside].std(axis=1)) > 0:
        click[:, within] = left[:, within]
    return click


def remove_pedestal(data: np.ndarray, epochs: Epochs) -> None:
    """Removes, in place, the artifact's mean, which shows as a step at both ends of the scan.

    A short window measures the step best, but ringing can mimic it there: a long one must agree.
    """
    size, _ = _step(data, epochs, max(round(_STEP_REACH_S * epochs.sfreq), 6), degree=3)
    lasting, chance = _step(data, epochs, round(_LASTING_S * epochs.sfreq), degree=0)
    if not size.any() or not lasting.any():
        return
    whiten, _ = whitening(chance @ chance.T / chance.shape[1], 0.1)
    size_white, lasting_white = whiten @ size, whiten @ lasting
    energy = size_white @ size_white
    if energy > 25 and size_white @ lasting_white > 0.7 * energy:
        data[:, epochs.start : epochs.stop] -= size[:, None]


def _step(
    data: np.ndarray, epochs: Epochs, reach: int, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's step into the scan, over a polynomial, and the same at other times."""
    t = (np.arange(-reach, reach) + 0.5) / reach
    kernel = np.linalg.pinv(np.column_stack([t > 0, np.vander(t, degree + 1)]))[0]

    def steps(samples: np.ndarray) -> np.ndarray:
        samples = samples[(samples >= reach) & (samples <= data.shape[1] - reach)]
        found = [data[:, at - reach : at + reach] @ kernel for at in samples]
        return np.reshape(found, (len(samples), len(data))).T

    found = np.hstack([steps(np.array([epochs.start])), -steps(np.array([epochs.stop]))])
    elsewhere = steps(np.linspace(epochs.start + reach, epochs.stop - reach, 100).astype(int))
    return found.sum(axis=1) / max(found.shape[1], 1), elsewhere
