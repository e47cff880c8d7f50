"""Everything that decides a simulated recording."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args, get_origin

import numpy as np

from bids_eegfmri.common.errors import UsageError

COMPONENTS = ("brain", "ecg", "gradient", "bcg", "motion", "pump", "noise")
_SHORTEST_SHOT_S = 0.04
# Numbers that are not listed here may be anything from 0 up.
_RANGES = {
    "duration_s": (0, 86_400),
    "sfreq": (200, 50_000),
    "clock_ppm": (-1000, 1000),
    "loops": (0, 8),
    "tr_s": (0.1, 20),
    "jitter_us": (0, 1000),
    "heart_bpm": (30, 180),
    "ectopic_fraction": (0, 1),
    "bcg_delay_s": (0.1, 0.4),
    "bcg_delay_slope": (0, 0.2),
    "spikes_per_minute": (0, 75),
    "bold_lag_s": (-30, 30),
    "bold_percent": (-20, 20),
}


@dataclass(frozen=True)
class Amplifier:
    maker: str
    model: str
    sfreq: float
    resolution_uv: float
    bits: int
    lowpass_hz: float
    lowpass_order: int
    noise_uv: float

    @property
    def range_uv(self) -> tuple[float, float]:
        steps = 2 ** (self.bits - 1)
        return -steps * self.resolution_uv, (steps - 1) * self.resolution_uv


AMPLIFIERS = {
    "brainamp": Amplifier("Brain Products", "BrainAmp MR", 5000.0, 0.5, 16, 250.0, 5, 1.0),
    "egi": Amplifier("EGI", "Net Amps", 1000.0, 400e3 / 2**24, 24, 400.0, 8, 1.0),
}


def _require(condition: bool, cause: str, remedy: str) -> None:
    if not condition:
        raise UsageError(cause, remedy)


def _check_fields(settings: Any) -> None:
    for item in fields(settings):
        value = getattr(settings, item.name)
        if get_origin(item.type) is Literal:
            choices = get_args(item.type)
            _require(value in choices, f"{item.name} cannot be {value!r}", f"Use one of {choices}.")
        elif isinstance(value, int | float):
            low, high = _RANGES.get(item.name, (0, math.inf))
            remedy = f"Give {low} to {high}." if high < math.inf else "Give a number from 0 up."
            _require(low <= value <= high and value < math.inf, f"{item.name} is {value}", remedy)


@dataclass(frozen=True)
class Epi:
    """The scan. A shot excites ``multiband`` slices; ``pause_s`` ends each volume."""

    tr_s: float = 2.0
    n_slices: int = 33
    multiband: int = 1
    slice_order: Literal["ascending", "descending", "interleaved"] = "interleaved"
    pause_s: float = 0.012
    dummies: int = 3
    aborted_volume: bool = False
    jitter_us: float = 1.0
    before_s: float = 6.0
    after_s: float = 4.0

    def __post_init__(self) -> None:
        _check_fields(self)
        _require(
            0 < self.multiband <= self.n_slices and self.n_slices % self.multiband == 0,
            f"{self.n_slices} slices cannot be excited {self.multiband} at a time",
            "Make n_slices a multiple of multiband.",
        )
        _require(
            self.shot_s >= _SHORTEST_SHOT_S,
            f"{self.n_shots} shots do not fit in a TR of {self.tr_s} s",
            f"Allow {_SHORTEST_SHOT_S} s for each.",
        )

    @property
    def n_shots(self) -> int:
        return self.n_slices // self.multiband

    @property
    def shot_s(self) -> float:
        return (self.tr_s - self.pause_s) / self.n_shots

    @property
    def shot_slices(self) -> np.ndarray:
        """The lowest slice of each shot, in the order of acquisition."""
        slices = np.arange(self.n_shots)
        if self.slice_order == "interleaved":
            return np.concatenate([slices[::2], slices[1::2]])
        return slices if self.slice_order == "ascending" else slices[::-1]

    @property
    def slice_times_s(self) -> np.ndarray:
        return np.tile(np.argsort(self.shot_slices) * self.shot_s, self.multiband)


@dataclass(frozen=True)
class Scenario:
    """One person and one run; docs/simulator.md explains each field. None is drawn by the seed."""

    seed: int = 0
    duration_s: float = 60.0
    components: tuple[str, ...] = COMPONENTS
    field_t: float = 3.0

    amplifier: Literal["brainamp", "egi"] = "brainamp"
    sfreq: float | None = None
    clock_ppm: float = 0.0
    cap: Literal["32", "64", "egi", "dual-array"] = "32"
    loops: int = 0
    bad_channel: Literal["none", "noisy", "flat"] = "none"
    line_hz: float = 50.0
    pump_uv: float = 5.0

    epi: Epi = field(default_factory=Epi)
    markers: Literal["volume", "slice", "faulty", "none"] = "volume"
    gradient_gain: float = 1.0
    gradient_drift: float = 0.003

    head_drift_mm: float = 0.1
    head_steps: int = 0
    head_jerks: int = 0
    movement_mm: float = 1.0

    heart_bpm: float | None = None
    ectopic_fraction: float = 0.0
    bcg_delay_s: float | None = None
    bcg_delay_slope: float = 0.015
    bcg_gain: float = 1.0
    ecg: Literal["normal", "inverted", "failing", "none"] = "normal"

    spikes_per_minute: float = 0.0
    spike_uv: float = 120.0
    bold_lag_s: float = 0.0
    bold_percent: float = 2.0

    file_format: Literal["brainvision", "edf", "eeglab"] = "brainvision"
    bold: bool = True
    anatomy: Literal["none", "T1w", "T2w"] = "none"
    electrode_style: Literal["none", "pedestal", "gel"] = "gel"

    def __post_init__(self) -> None:
        _check_fields(self)
        unknown = sorted(set(self.components) - set(COMPONENTS))
        _require(not unknown, f"Unknown components {unknown}", f"Choose from {COMPONENTS}.")
        _require(
            self.n_volumes >= 2,
            f"{self.duration_s:g} s leave room for fewer than two volumes",
            f"Give a duration of at least {math.ceil(self._unscanned_s + 2 * self.eeg_tr_s)} s.",
        )
        _require(
            self.file_format != "edf" or self.duration_s % 1 == self.rate_hz % 1 == 0,
            "EDF records hold whole seconds of whole samples",
            "Give a whole duration and rate, or another format.",
        )

    @property
    def hardware(self) -> Amplifier:
        return AMPLIFIERS[self.amplifier]

    @property
    def rate_hz(self) -> float:
        return self.hardware.sfreq if self.sfreq is None else float(self.sfreq)

    @property
    def clock_ratio(self) -> float:
        """Seconds of the EEG's clock in one second of the scanner's."""
        return 1 + self.clock_ppm * 1e-6

    @property
    def eeg_tr_s(self) -> float:
        return self.epi.tr_s * self.clock_ratio

    @property
    def _unscanned_s(self) -> float:
        epi = self.epi
        return epi.before_s + epi.after_s + (epi.dummies + epi.aborted_volume) * self.eeg_tr_s

    @property
    def n_volumes(self) -> int:
        """Volumes in the BOLD series."""
        return int((self.duration_s - self._unscanned_s) / self.eeg_tr_s + 1e-9)
