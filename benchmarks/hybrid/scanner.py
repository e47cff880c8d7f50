"""The gradient artifact of an echo-planar sequence, as an amplifier records it."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

_TABLE_HZ = 200_000
_LOW_BAND_RMS_UV = 164.0  # at 1-40 Hz, as in the real excerpt
_CHANGE_PER_DEGREE = 0.03
_TAIL_S = 0.1
_LINES = 64
_AMPLIFIER_HZ = 250.0


@dataclass(frozen=True)
class Protocol:
    tr_s: float
    n_slices: int
    pause_s: float  # between the last slice and the next volume
    echo_spacing_s: float = 0.00058

    @property
    def slice_times_s(self) -> np.ndarray:
        """When the slices are acquired, in order of time."""
        return np.arange(self.n_slices) * (self.tr_s - self.pause_s) / self.n_slices


class GradientArtifact:
    """Each channel mixes 13 waveforms with weights that follow the head's position.

    They are the three gradients' slew rates, their eddy currents, the vibration that they
    excite, the spread of the channels' low-pass filters, and the rectified RF pulse.
    """

    def __init__(
        self,
        protocol: Protocol,
        onsets_s: np.ndarray,
        n_channels: int,
        rng: np.random.Generator,
    ) -> None:
        self._onsets_s = onsets_s
        self._table = _volume_waveforms(protocol)
        sizes = np.repeat([1.0, 0.15, 0.08, 0.02, 0.05], [3, 3, 3, 3, 1])
        weights = rng.standard_normal((4, n_channels, len(sizes))) * sizes
        weights[1:] *= _CHANGE_PER_DEGREE
        coarse = signal.resample_poly(self._table, 1, _TABLE_HZ // 500, axis=1)
        low = signal.sosfiltfilt(signal.butter(4, 40, fs=500, output="sos"), weights[0] @ coarse)
        self._weights = (weights * _LOW_BAND_RMS_UV / low.std()).astype(np.float32)

    def block(self, t: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """Channels x times at the times `t`, for a pose of three rotations x times."""
        waves = np.zeros((len(self._table), len(t)), np.float32)
        length_s = (self._table.shape[1] - 2) / _TABLE_HZ
        for onset_s in self._onsets_s[
            (self._onsets_s < t[-1]) & (self._onsets_s + length_s > t[0])
        ]:
            span = slice(*np.searchsorted(t, [onset_s, onset_s + length_s]))
            fraction, whole = np.modf((t[span] - onset_s) * _TABLE_HZ)
            index = whole.astype(int)
            before, after = self._table.take(index, axis=1), self._table.take(index + 1, axis=1)
            waves[:, span] += before + (after - before) * fraction.astype(np.float32)
        factors = np.vstack([np.ones(len(t)), pose]).astype(np.float32)
        return np.hstack(self._weights) @ (factors[:, None] * waves).reshape(-1, len(t))


def _volume_waveforms(protocol: Protocol) -> np.ndarray:
    t = np.arange(round((protocol.tr_s + _TAIL_S) * _TABLE_HZ)) / _TABLE_HZ
    gradients = np.zeros((3, len(t)))  # read, phase, slice; mT/m
    radio = np.zeros(len(t))

    def lobe(wave: np.ndarray, start_s: float, length_s: float, size: float, ramp_s: float) -> None:
        span = slice(*np.searchsorted(t, [start_s, start_s + length_s]))
        edge_s = np.minimum(t[span] - start_s, start_s + length_s - t[span])
        wave[span] += size * np.clip(edge_s / ramp_s, 0, 1)

    read, phase, select = gradients
    spacing_s = protocol.echo_spacing_s
    for at_s in protocol.slice_times_s:
        lobe(radio, at_s + 0.0005, 0.004, 0.5, 0.002)  # fat saturation, then its spoiler
        for axis in gradients:
            lobe(axis, at_s + 0.004, 0.008, 8, 0.0012)
        lobe(radio, at_s + 0.0123, 0.0034, 1, 0.0017)
        lobe(select, at_s + 0.012, 0.004, 5, 0.0003)
        lobe(select, at_s + 0.016, 0.002, -5.5, 0.0003)
        lobe(read, at_s + 0.016, 0.0016, -3.5, 0.0002)
        lobe(phase, at_s + 0.016, 0.0018, -2.5, 0.0002)
        for line in range(_LINES):
            echo_s = at_s + 0.018 + line * spacing_s
            lobe(read, echo_s, spacing_s, 22 * (-1) ** line, 0.00013)
            lobe(phase, echo_s + spacing_s - 0.00005, 0.0001, 2.5, 0.00005)
        lobe(select, at_s + 0.019 + _LINES * spacing_s, 0.006, 6, 0.001)

    def through(order: int, edges_hz: float | list[float], waves: np.ndarray) -> np.ndarray:
        kind = "band" if isinstance(edges_hz, list) else "low"
        return signal.sosfilt(
            signal.butter(order, edges_hz, kind, fs=_TABLE_HZ, output="sos"), waves
        )

    slews = np.diff(gradients, axis=1, prepend=0)
    recorded = through(5, _AMPLIFIER_HZ, slews)
    groups = [
        recorded,
        through(1, 60, recorded),
        through(1, [70.0, 90.0], recorded),
        np.diff(recorded, axis=1, prepend=0),
        through(5, _AMPLIFIER_HZ, radio[None]),
    ]
    return np.vstack([group / group.std() for group in groups]).astype(np.float32)
