"""A scenario as a recording that is generated in blocks, with its truth."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import firwin

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.common.events import Event
from bids_eegfmri.common.signals import Channels
from bids_eegfmri.simulate.bcg import Bcg
from bids_eegfmri.simulate.brain import Brain, plan_spikes, plan_stimuli
from bids_eegfmri.simulate.cap import HEAD_RADIUS_M, Cap, standard_cap
from bids_eegfmri.simulate.gradient import GradientArtifact
from bids_eegfmri.simulate.heart import Ecg, plan_beats
from bids_eegfmri.simulate.interference import FastNoise, Movement, Noise, Pump
from bids_eegfmri.simulate.randomness import add_at, stream
from bids_eegfmri.simulate.scenario import COMPONENTS, Scenario
from bids_eegfmri.simulate.schedule import plan_volumes, scanner_markers
from bids_eegfmri.simulate.trajectory import Trajectory
from bids_eegfmri.simulate.wiring import wire

NO_GRADIENT = tuple(name for name in COMPONENTS if name != "gradient")
STIMULUS_MARKER = "Stimulus/S  1"
_TRUTH_HZ = 500.0
_REACH = 14
_BLOCK_S = 16.0


def _interpolator(factor: int) -> np.ndarray:
    """(2 * _REACH + 1, factor) weights from the neighbours of a sample to its phases."""
    if factor == 1:
        return np.eye(2 * _REACH + 1, 1, -_REACH, dtype=np.float32)
    taps = firwin(2 * _REACH * factor + 1, 1 / factor, window=("kaiser", 8.5))
    weights = np.r_[taps, np.zeros(factor - 1)].reshape(-1, factor)[::-1]
    return (weights / weights.sum(axis=0)).astype(np.float32)


class Simulation:
    """Any stretch of the recording, or of its components, in float32 microvolts.

    Parts are built when first read, so the gradient artifact alone costs nothing else. All but
    the gradient artifact and the fast noise is made at ``truth_sfreq``, about 500 Hz.
    """

    def __init__(self, scenario: Scenario, cap: Cap | None = None):
        self.scenario = scenario
        self.wiring = wire(scenario, cap or standard_cap(scenario.cap))
        self.sfreq = scenario.rate_hz
        self.n_channels = len(self.wiring.names)
        self.n_samples = round(scenario.duration_s * self.sfreq)
        self._factor = max(int(self.sfreq / _TRUTH_HZ), 1)
        self.truth_sfreq = self.sfreq / self._factor
        self.n_truth_samples = -(-self.n_samples // self._factor)
        self.head = Trajectory(scenario)
        self.volumes = plan_volumes(scenario)
        self._all_beats = plan_beats(scenario, self.head.breathing)
        self.beats = self._all_beats.within(0, scenario.duration_s)
        self.spikes = plan_spikes(scenario)
        self.stimuli_s = plan_stimuli(scenario)
        row = int(stream(scenario.seed, "bad").integers(len(self.wiring.cap.names)))
        self._bad_row = None if scenario.bad_channel == "none" else row
        self.bad_channels = () if self._bad_row is None else (self.wiring.names[row],)

    @property
    def channels(self) -> Channels:
        """What a reader could know: the bad channel is not marked."""
        cap = self.wiring.cap
        positions_m = np.full((self.n_channels, 3), np.nan)
        positions_m[: len(cap.names)] = HEAD_RADIUS_M * cap.directions
        return Channels(
            self.wiring.names,
            self.wiring.roles,
            positions_m=positions_m,
            clip_uv=np.tile(self.scenario.hardware.range_uv, (self.n_channels, 1)),
            bundles=cap.bundles or None,
        )

    @property
    def markers(self) -> list[Event]:
        """What the amplifier's trigger port receives."""
        markers = [Event(float(onset), 0.0, STIMULUS_MARKER) for onset in self.stimuli_s]
        if "gradient" in self.scenario.components:
            markers += scanner_markers(self.scenario, self.volumes)
        return sorted(markers, key=lambda marker: marker.onset_s)

    @cached_property
    def brain(self) -> Brain:
        return Brain(self.scenario, self.wiring, self.spikes, self.stimuli_s, self.truth_sfreq)

    @cached_property
    def ecg(self) -> Ecg:
        return Ecg(self.scenario, self.wiring, self._all_beats, self.truth_sfreq)

    @cached_property
    def gradient(self) -> GradientArtifact:
        return GradientArtifact(self.scenario, self.wiring, self.volumes, self.head)

    @cached_property
    def bcg(self) -> Bcg:
        return Bcg(self.scenario, self.wiring, self._all_beats, self.head, self.truth_sfreq)

    @cached_property
    def motion(self) -> Movement:
        return Movement(self.scenario, self.wiring, self.head, self.truth_sfreq)

    @cached_property
    def pump(self) -> Pump:
        return Pump(self.scenario, self.wiring, self.truth_sfreq)

    @cached_property
    def noise(self) -> Noise:
        return Noise(self.scenario, self.wiring, self._bad_row, self.truth_sfreq)

    @cached_property
    def _fast_noise(self) -> FastNoise:
        return FastNoise(self.scenario, self.wiring, self.truth_sfreq)

    def _chosen(self, names: str | Sequence[str], allowed: tuple[str, ...]) -> list[str]:
        wanted = {names} if isinstance(names, str) else set(names)
        if unknown := sorted(wanted - set(allowed)):
            raise UsageError(f"{unknown} cannot be read here", f"Choose from {allowed}.")
        return [name for name in allowed if name in wanted and name in self.scenario.components]

    def _silence_flat(self, data: np.ndarray) -> np.ndarray:
        if self.scenario.bad_channel == "flat":
            data[self._bad_row] = 0
        return data

    def truth(
        self, names: str | Sequence[str] = NO_GRADIENT, start: int = 0, stop: int | None = None
    ) -> np.ndarray:
        """The sum of these components at ``truth_sfreq``; those switched off count as zero."""
        stop = self.n_truth_samples if stop is None else stop
        chosen = self._chosen(names, NO_GRADIENT)
        out = np.zeros((self.n_channels, stop - start), dtype=np.float32)
        for first, last in blocks(start, stop, self.truth_sfreq):
            for name in chosen:
                out[:, first - start : last - start] += getattr(self, name).read(first, last)
        return self._silence_flat(out)

    def analog(
        self, names: str | Sequence[str] = COMPONENTS, start: int = 0, stop: int | None = None
    ) -> np.ndarray:
        """The sum of these components at the full rate, before rounding and clipping."""
        stop = self.n_samples if stop is None else stop
        chosen = self._chosen(names, COMPONENTS)
        slow = [name for name in chosen if name != "gradient"]
        out = np.zeros((self.n_channels, stop - start), dtype=np.float32)
        for first, last in blocks(start, stop, self.sfreq):
            part = out[:, first - start : last - start]
            if slow:
                self._add_interpolated(part, slow, first)
            if "gradient" in chosen:
                part += self.gradient.read(first, last)
            if "noise" in chosen:
                part += self._fast_noise.read(first, last)
        return self._silence_flat(out)

    def _add_interpolated(self, part: np.ndarray, names: list[str], start: int) -> None:
        first, last = start // self._factor, -(-(start + part.shape[1]) // self._factor)
        weights = _interpolator(self._factor)
        for row, slow in zip(part, self.truth(names, first - _REACH, last + _REACH), strict=True):
            neighbours = np.ascontiguousarray(sliding_window_view(slow, len(weights)))
            add_at(row, (neighbours @ weights).ravel(), first * self._factor - start)

    def digitise(self, data: np.ndarray) -> np.ndarray:
        """Round and clip in place, as the amplifier does."""
        amplifier = self.scenario.hardware
        data /= amplifier.resolution_uv
        np.rint(data, out=data)
        data *= amplifier.resolution_uv
        return np.clip(data, *amplifier.range_uv, out=data)

    def read(self, start: int, stop: int, picks: Sequence[int] | None = None) -> np.ndarray:
        """What the amplifier stores. Each call generates its samples anew."""
        data = self.digitise(self.analog(COMPONENTS, start, stop))
        return data if picks is None else data[list(picks)]


def blocks(start: int, stop: int, sfreq: float) -> list[tuple[int, int]]:
    size = round(_BLOCK_S * sfreq)
    return [(first, min(first + size, stop)) for first in range(start, stop, size)]
