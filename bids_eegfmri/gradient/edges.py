"""The beginning and end of a scan, where the artifact does not repeat."""

import numpy as np

from bids_eegfmri.common.resampling import Resampler
from bids_eegfmri.common.signals import SignalSource
from bids_eegfmri.gradient.epochs import Epochs
from bids_eegfmri.gradient.results import Scan
from bids_eegfmri.gradient.trace import mean_repeat

_N_DONORS = 6
_STEP_REACH_S = 0.032


def sharpen_edges(data: np.ndarray, sfreq: float, source: SignalSource, scan: Scan) -> None:
    """Undoes, in place, what the anti-alias filter made of the artifact's start and end.

    The filter rings on both sides of each. Afterwards the artifact is zero outside the scan and
    periodic inside it. The ringing is predicted at the full rate from the nearest whole volumes.
    """
    if sfreq == source.sfreq:
        return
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
    margin_s = 2.2 * actual.reach / rate
    inside_s = np.clip(edge_s, scan.start_s + 0.01, scan.stop_s - 0.01)
    own_s = scan.onsets_s[max(np.searchsorted(scan.onsets_s, inside_s) - 1, 0)]
    shifts_s = scan.onsets_s - own_s
    room_s = np.minimum(edge_s + shifts_s - scan.start_s, scan.stop_s - edge_s - shifts_s)
    shifts_s = shifts_s[room_s > margin_s]
    if not len(shifts_s) or last <= first:
        return
    shifts = shifts_s[np.argsort(np.abs(shifts_s))[:_N_DONORS]] * rate
    low = round((edge_s - margin_s) * rate)
    index = low + np.arange(round(2 * margin_s * rate))

    def padded(start: int, stop: int) -> np.ndarray:
        a, b = max(start, 0), min(stop, source.n_samples)
        return np.pad(source.read(a, b), ((0, 0), (a - start, stop - b)), mode="edge")

    endless = mean_repeat(padded, low + shifts, len(index))
    gated = endless * ((index >= round(scan.start_s * rate)) & (index < round(scan.stop_s * rate)))

    def piece(model: np.ndarray, start: int, stop: int) -> np.ndarray:
        return model[:, np.clip(np.arange(start, stop) - low, 0, len(index) - 1)]

    as_recorded = actual.span(lambda a, b: piece(gated, a, b), first, last)
    unmirrored = Resampler(rate, sfreq, source.n_samples, mirror=False)
    periodic = unmirrored.span(lambda a, b: piece(endless, a, b), first, last)
    start, stop = np.ceil(np.array([scan.start_s, scan.stop_s]) * sfreq - 1e-6)
    samples = np.arange(first, last)
    data[:, first:last] -= as_recorded - periodic * ((samples >= start) & (samples < stop))


def remove_pedestal(data: np.ndarray, epochs: Epochs) -> None:
    """Removes, in place, the artifact's mean, which shows as a step at both ends of the scan."""
    reach = max(round(_STEP_REACH_S * epochs.sfreq), 6)
    t = (np.arange(-reach, reach) + 0.5) / reach
    step = np.linalg.pinv(np.column_stack([t > 0, *(t**power for power in range(4))]))[0]

    def steps(samples: np.ndarray) -> np.ndarray:
        samples = samples[(samples >= reach) & (samples <= data.shape[1] - reach)]
        return data[:, samples[:, None] + np.arange(-reach, reach)] @ step

    found = np.hstack([steps(np.array([epochs.start])), -steps(np.array([epochs.stop]))])
    if not found.size:
        return
    chance = steps(np.linspace(epochs.start, epochs.stop, 202).astype(int)[1:-1])
    variance = 2.2 * np.median(chance**2, axis=1) / found.shape[1] + 1e-12
    size = found.mean(axis=1)
    evidence = 2.2 * np.median(size**2 / variance)
    doubt = 3 + (
        2.2 * np.median(np.diff(found)[:, 0] ** 2 / 4 / variance) if found.shape[1] > 1 else 3
    )
    if evidence > doubt:
        data[:, epochs.start : epochs.stop] -= (size * (1 - doubt / evidence))[:, None]
