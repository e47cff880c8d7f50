"""What every method starts from: some channels of one scan, less their mean artifact."""

from dataclasses import dataclass

import numpy as np

from bids_eegfmri.gradient.epochs import Epochs
from bids_eegfmri.gradient.outliers import steady_volumes
from bids_eegfmri.gradient.results import Scan

_N_SAMPLED = 24


@dataclass(frozen=True)
class Job:
    """A method subtracts the rest of the artifact from ``data`` in place; a job serves once.

    ``data`` lacks ``baseline`` and ``mean``, the plain average of a few volumes; since a template's
    weights sum to one, that changes no method's result. ``deviations`` are the spectra of what is
    left of the volumes, and ``steady`` those fit for a template. The rows ``eeg`` are the EEG.
    ``scan`` is timed from sample 0 of ``data``, which lies ``origin_s`` into the recording.
    """

    data: np.ndarray
    baseline: np.ndarray
    scan: Scan
    origin_s: float
    epochs: Epochs
    mean: np.ndarray
    deviations: np.ndarray
    steady: np.ndarray
    eeg: list[int]


def scan_epochs(scan: Scan, sfreq: float, n_samples: int) -> Epochs:
    return Epochs(
        scan.onsets_s, scan.period_s, scan.start_s, min(scan.stop_s, n_samples / sfreq), sfreq
    )


def whole_volumes(scan: Scan) -> np.ndarray:
    """The volumes whose artifact is all there."""
    return (scan.onsets_s > scan.start_s - 0.01) & (
        scan.onsets_s + scan.active_s < scan.stop_s + 0.005
    )


def prepare(
    data: np.ndarray,
    sfreq: float,
    scan: Scan,
    origin_s: float,
    usable: np.ndarray,
    eeg: list[int],
    loops: list[int],
) -> Job:
    """Takes over ``data``. Only ``usable`` volumes go into templates."""
    epochs = scan_epochs(scan, sfreq, data.shape[1])
    baseline = epochs.baseline(data)
    data -= baseline
    pool = np.flatnonzero(usable)
    pool = pool[1:-1] if len(pool) > 5 else pool
    mean = epochs.analyse(data, pool[:: -(-len(pool) // _N_SAMPLED)]).mean(axis=0)
    mean[:, 0] = 0
    epochs.subtract(data, mean)
    deviations = epochs.analyse(data)
    steady = steady_volumes(deviations, epochs.hz, usable, eeg, loops)
    return Job(data, baseline, scan, origin_s, epochs, mean, deviations, steady, eeg)
