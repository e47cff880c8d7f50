"""What volume timing and gradient removal hand on."""

from dataclasses import dataclass

import numpy as np

from bids_eegfmri.common.events import Event, MarkerSeries
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.scans import VolumeMatch
from bids_eegfmri.common.signals import Signal


@dataclass(frozen=True)
class Scan:
    """One unbroken stretch of gradient artifact.

    The artifact lasts from ``start_s`` to ``stop_s``. ``onsets_s`` are the starts of its repeats,
    of which the first may begin before ``start_s`` and the last be cut short by ``stop_s``. A
    volume's gradients are over ``active_s`` after its onset.
    """

    onsets_s: np.ndarray
    period_s: float
    start_s: float
    stop_s: float
    active_s: float
    slice_period_s: float | None = None
    n_slices: int | None = None


@dataclass(frozen=True)
class VolumeTiming:
    """Every volume in the recording, over all scans.

    ``volume`` is the index in the BOLD series ``bold_name``, and -1 for a dummy, aborted or
    unmatched volume. ``source`` is ``marker``, ``signal`` or ``interpolated``.
    """

    onsets_s: np.ndarray
    durations_s: np.ndarray
    volume: np.ndarray
    bold_name: list[str | None]
    source: list[str]
    matches: list[VolumeMatch]
    marker: MarkerSeries | None
    tr_s: float | None
    slice_hz: float | None
    has_artifact: bool
    record: StepRecord
    scans: tuple[Scan, ...] = ()


@dataclass(frozen=True)
class Template:
    """The mean artifact subtracted from some channels of a scan, as (channels, harmonics)."""

    scan: Scan
    picks: list[int]
    spectrum: np.ndarray


@dataclass(frozen=True)
class GradientResult:
    """The corrected recording; ``residual_uv`` has a value per volume of the timing."""

    signal: Signal
    bad_spans: list[Event]
    residual_uv: np.ndarray
    record: StepRecord
    templates: tuple[Template, ...] = ()
