"""The time course of the EEG's power in one band."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.common.events import Event, span_mask
from bids_eegfmri.common.signals import Signal

_SAMPLES_PER_BLOCK = 1 << 21


def band_power(
    signal: Signal, low_hz: float, high_hz: float, bad_spans: Sequence[Event] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Times and power (uV squared), the mean over the good channels against their average.

    It is NaN where a window touches a bad span. Values far beyond the 90th percentile are cut
    back, since one unmarked movement would otherwise be the whole regressor.
    """
    if high_hz > signal.sfreq / 2:
        raise UsageError(
            f"The band {low_hz:g}-{high_hz:g} Hz does not fit EEG at {signal.sfreq:g} Hz",
            "Lower the band, or raise --resample and --lowpass.",
        )
    picks = signal.channels.picks("eeg", good_only=True)
    n_samples = signal.data.shape[1]
    length = round(max(1.0, 3 / low_hz, 4 / (high_hz - low_hz)) * signal.sfreq)
    if not picks or length > n_samples:
        return np.empty(0), np.empty(0)
    step = length // 4
    starts = np.arange(0, n_samples - length + 1, step)
    frequencies_hz = fft.rfftfreq(length, 1 / signal.sfreq)
    # Bins at the band's edges count by the share of them that is inside.
    inside_hz = np.minimum(frequencies_hz - low_hz, high_hz - frequencies_hz)
    shares = np.clip(inside_hz / frequencies_hz[1] + 0.5, 0, 1)
    window = np.hanning(length + 1)[:-1].astype(np.float32)
    power = []
    count = max(1, _SAMPLES_PER_BLOCK // (length * len(picks)))
    for first in range(0, len(starts), count):
        block = starts[first : first + count]
        data = signal.data[picks, block[0] : block[-1] + length]
        data = data - data.mean(axis=0) * (len(picks) > 2)
        spectra = fft.rfft(sliding_window_view(data, length, axis=1)[:, ::step] * window)
        power.append((np.abs(spectra[..., shares > 0]) ** 2).mean(axis=0) @ shares[shares > 0])
    values = np.concatenate(power) * 2 / (length * (window @ window))
    bad = np.concatenate([[0], span_mask(bad_spans, signal.sfreq, n_samples).cumsum()])
    values[bad[starts + length] > bad[starts]] = np.nan
    if np.isfinite(values).any():
        low, high = np.nanpercentile(values, [25, 90])
        values = np.minimum(values, high + 3 * (high - low))
    return (starts + length / 2) / signal.sfreq, values
