"""A filter over channels and time, learned from examples, that turns each beat into a pulse."""

import numpy as np
from scipy import fft, signal

from bids_eegfmri.heartbeat.traces import cut, running_median, smooth

RATE_HZ = 125.0
"""The sizes below suit data at about this rate."""

_TAPS = 256
_SEGMENT = 128
_MAX_SEGMENTS = 1000
_MAX_EXAMPLES = 1000
_FOLDS = 5
_WINDOW = signal.windows.hann(_SEGMENT).astype(np.float32)
# The mean beat must be seen through the same window as the cross-spectrum, neighbours and all;
# otherwise a fast, even rhythm cancels itself.
_LAG_WINDOW = np.correlate(_WINDOW, _WINDOW, "full") / (_WINDOW @ _WINDOW)


class PulseFilter:
    """The multichannel Wiener filter from a recording to a train of pulses of height one.

    Per frequency it is the mean beat divided by the recording's cross-spectrum, so it is deaf to
    brain rhythms, hum and the beat's own later waves. It has enough freedom to find again
    whatever examples it is given, beats or not. So each stretch is filtered with a mean beat
    learned from other stretches only, and a pulse there is evidence.
    """

    def __init__(self, data: np.ndarray, sfreq: float, pulse_s: float):
        self.sfreq = sfreq
        self.n_samples = data.shape[1]
        data, self.gain = _level(data, sfreq)
        self.data = data * self.gain
        n_blocks = -(-self.n_samples // _TAPS)
        padded = np.zeros((len(data), (n_blocks + 1) * _TAPS), dtype=np.float32)
        padded[:, _TAPS // 2 : _TAPS // 2 + self.n_samples] = self.data
        blocks = np.lib.stride_tricks.sliding_window_view(padded, 2 * _TAPS, axis=1)
        self._blocks = fft.rfft(blocks[:, ::_TAPS])
        frequencies = fft.rfftfreq(_TAPS, 1 / sfreq)
        pulse = np.exp(-2 * (np.pi * frequencies * pulse_s) ** 2)
        self._inverse = _inverse_spectrum(padded) * pulse[:, None, None]

    def respond(self, examples_s: np.ndarray) -> np.ndarray:
        """The pulse train, learned from windows centred on the examples."""
        examples_s = examples_s[:: 1 + len(examples_s) // _MAX_EXAMPLES]
        offsets = np.arange(1 - _SEGMENT, _SEGMENT)
        epochs = cut(self.data, self.sfreq, examples_s, offsets)
        folds = (examples_s * self.sfreq // _TAPS).astype(int) % _FOLDS
        others = (folds != np.arange(_FOLDS)[:, None]).astype(np.float32)
        others /= np.maximum(others.sum(axis=1, keepdims=True), 1)
        means = np.zeros((len(self.data), _FOLDS, _TAPS))
        means[..., _TAPS // 2 + offsets] = others @ epochs * _LAG_WINDOW
        weights = self._inverse @ fft.rfft(means).transpose(2, 0, 1)
        taps = fft.irfft(weights.transpose(1, 2, 0)) * signal.windows.tukey(_TAPS, 0.5, sym=False)
        taps /= np.maximum((taps * means).sum(axis=(0, 2), keepdims=True), 1e-30)
        spectra = fft.rfft(taps.astype(np.float32), 2 * _TAPS).conj()
        output = np.empty(self._blocks.shape[1:], dtype=np.complex64)
        for fold in range(_FOLDS):
            output[fold::_FOLDS] = (self._blocks[:, fold::_FOLDS] * spectra[:, fold, None]).sum(0)
        return fft.irfft(output)[:, :_TAPS].ravel()[: self.n_samples]


def _level(data: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """The data with slow changes of size taken out, and the gain that would tame its bursts."""
    step = round(sfreq / 4)
    power = np.maximum(smooth(np.einsum("ct,ct->t", data, data, dtype=float), sfreq, 1.5), 0)
    size = np.sqrt(power[::step])
    slow = running_median(size, 41)
    slow = np.maximum(slow, 0.1 * np.percentile(slow, 75) + 1e-12)
    samples = np.arange(data.shape[1])
    slow = np.interp(samples, samples[::step], slow)
    burst = np.sqrt(power) / slow
    return (data / slow).astype(np.float32), (1.3 / np.maximum(burst, 1.3)).astype(np.float32)


def _inverse_spectrum(data: np.ndarray) -> np.ndarray:
    """The inverse cross-spectrum (frequencies, channels, channels), loaded to stay tolerant."""
    step = max(_SEGMENT // 4, data.shape[1] // _MAX_SEGMENTS)
    segments = np.lib.stride_tricks.sliding_window_view(data, _SEGMENT, axis=1)[:, ::step]
    spectra = np.ascontiguousarray(fft.rfft(segments * _WINDOW, _TAPS).transpose(2, 0, 1))
    cross = (spectra @ spectra.conj().transpose(0, 2, 1)).astype(complex)
    power = np.einsum("fcc->f", cross).real / len(data)
    # A short recording gives a poor cross-spectrum, and a beat that changes shape must still pass.
    doubt = _SEGMENT / data.shape[1]
    loading = (0.01 + len(data) * doubt / 4) * power + (1e-3 + 20 * doubt**2) * power.max() + 1e-30
    return np.linalg.inv(cross + loading[:, None, None] * np.eye(len(data)))
