"""What every method starts from: some channels of one scan, less their mean artifact."""

from dataclasses import dataclass

import numpy as np

from bids_eegfmri.gradient.epochs import Epochs
from bids_eegfmri.gradient.outliers import steady_volumes
from bids_eegfmri.gradient.results import Scan
from bids_eegfmri.gradient.shrinkage import combine


@dataclass(frozen=True)
class Job:
    """A method subtracts the rest of the artifact from ``data`` in place.

    ``data`` lacks ``baseline`` and the plain average ``mean`` of the ``steady`` volumes; since a
    template's weights sum to one, that changes no method's result. ``deviations`` are the volumes'
    spectra less that mean. The rows ``eeg`` are good EEG. ``scan`` is timed from sample 0 of
    ``data``, which lies ``origin_s`` into the recording.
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
    return (scan.onsets_s > scan.start_s - 0.01) & (
        scan.onsets_s
        + max(scan.active_s, scan.period_s - 0.06 if scan.active_s > 0.9 * scan.period_s else 0)
        < scan.stop_s + 0.03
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
    spectra = epochs.analyse(data)
    steady = steady_volumes(spectra, epochs.hz, usable, eeg, loops)
    mean = combine(steady / steady.sum(), spectra)
    mean[:, 0] = 0
    epochs.subtract(data, mean)
    # Afresh, since the first and last volumes lacked the artifact just outside the scan.
    return Job(data, baseline, scan, origin_s, epochs, mean, epochs.analyse(data), steady, eeg)
