"""The files of a dataset, paired into the runs that the app works on."""

from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from bids_eegfmri.common.errors import AppError
from bids_eegfmri.common.events import Event, MarkerSeries
from bids_eegfmri.common.records import Notice, StepRecord
from bids_eegfmri.common.scans import BoldTiming
from bids_eegfmri.common.signals import Channels, Signal, SignalSource


@dataclass(frozen=True)
class SourceFile:
    """A data file of the raw dataset.

    ``stem`` is its name without suffix and extension (``sub-01_task-rest``). ``files`` lists every
    file that its reading depends on, so that a change to any of them is never met from the cache.
    """

    root: Path
    path: Path
    stem: str
    subject: str
    session: str | None
    suffix: str
    entities: dict[str, str]
    metadata: dict[str, Any]
    files: tuple[Path, ...]
    notices: tuple[Notice, ...]


@dataclass(frozen=True)
class BoldRun(SourceFile):
    """A BOLD series; ``timing.name`` is its stem."""

    timing: BoldTiming


@dataclass(frozen=True)
class EegRun(SourceFile):
    """An EEG recording and the scans made during it, in their order in time."""

    bolds: tuple[BoldRun, ...]


@dataclass(frozen=True)
class Session:
    """One BIDS session; ``anatomy`` has its T1w, T2w, PDw and UTE images.

    ``other_t1w`` are from the participant's other sessions: fit for registration, but not for
    finding electrodes. ``bold_runs`` are the selected scans; an EEG run's ``bolds`` may have more.
    """

    subject: str
    session: str | None
    eeg_runs: tuple[EegRun, ...]
    bold_runs: tuple[BoldRun, ...]
    anatomy: tuple[SourceFile, ...]
    other_t1w: tuple[SourceFile, ...] = ()


@dataclass(frozen=True)
class Rejected:
    """A file that cannot be used; the others go on."""

    subject: str
    session: str | None
    stem: str
    suffix: str
    error: AppError


@dataclass(frozen=True)
class Plan:
    sessions: tuple[Session, ...]
    rejected: tuple[Rejected, ...]
    notices: tuple[Notice, ...]


@dataclass
class Recording:
    """An opened EEG recording; opening reads no more than its headers, tables and triggers.

    ``events`` are all of the source's events, ``markers`` the same grouped as candidates for the
    volume marker. ``breaks_s`` are the times at which the recording resumes after a pause.
    The last four fields carry what the cleaned files repeat: the rows of channels.tsv and
    events.tsv, the markers, and the time of the first sample.
    """

    source: SignalSource
    channels: Channels
    events: list[Event]
    markers: list[MarkerSeries]
    record: StepRecord
    breaks_s: list[float] = field(default_factory=list)
    line_frequency_hz: float | None = None
    physio_ecg: Signal | None = None
    channel_rows: list[dict[str, str]] = field(default_factory=list)
    event_rows: list[dict[str, str]] = field(default_factory=list)
    annotations: list[Event] = field(default_factory=list)
    start: datetime | None = None
