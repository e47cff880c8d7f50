"""The second turn of the default method, once the pulse artifact is gone."""

from dataclasses import replace

import numpy as np

from bids_eegfmri.common.signals import Signal
from bids_eegfmri.gradient.algebra import combine
from bids_eegfmri.gradient.job import scan_epochs, whole_volumes
from bids_eegfmri.gradient.outliers import steady_volumes
from bids_eegfmri.gradient.results import GradientResult, VolumeTiming
from bids_eegfmri.gradient.shrinkage import Shrinker
from bids_eegfmri.gradient.slices import slice_model

_REFINED_BELOW_HZ = 25.0
_MODELLED_BELOW_HZ = 100.0


def refine_gradient(result: GradientResult, timing: VolumeTiming, cleaned: Signal) -> Signal:
    """``cleaned`` with the template's low frequencies estimated afresh.

    The pulse artifact was most of the noise against which they were judged the first time. The
    published methods have no second turn, and their signal comes back as it is.
    """
    if not timing.has_artifact or not result.templates:
        return cleaned
    data = cleaned.data.copy()
    good = set(cleaned.channels.picks("eeg", "eog", good_only=True))
    for template in result.templates:
        rows = [row for row, pick in enumerate(template.picks) if pick in good]
        if not rows:
            continue
        picks = [template.picks[row] for row in rows]
        epochs = scan_epochs(template.scan, cleaned.sfreq, data.shape[1])
        n_bins = np.searchsorted(epochs.hz, min(_MODELLED_BELOW_HZ, 0.4 * cleaned.sfreq))
        hz = epochs.hz[: min(int(n_bins), template.spectrum.shape[1])]
        part = data[picks]
        spectra = np.ascontiguousarray(epochs.analyse(part - epochs.baseline(part))[..., : len(hz)])
        whole = whole_volumes(template.scan)
        steady = steady_volumes(spectra, hz, whole, list(range(len(picks))), [])
        left = combine(steady / steady.sum(), spectra)
        spectra -= left
        before = template.spectrum[rows, : len(hz)]
        after = Shrinker(spectra, steady, hz).shrink(
            before + left, int(steady.sum()), slice_model(template.scan, hz)
        )
        change = np.zeros((len(picks), len(epochs.hz)), dtype=np.complex64)
        change[:, : len(hz)] = (after - before) * (hz < _REFINED_BELOW_HZ)
        epochs.subtract(part, change)
        data[picks] = part
    return replace(cleaned, data=data)
