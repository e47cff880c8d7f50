"""Reading marks as Analyzer, EEGLAB, MNE and spreadsheets save them, on the recording's clock."""

import csv
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.events import Event
from bids_eegfmri.dataset.formats import open_eeg
from bids_eegfmri.dataset.formats.brainvision import read_markers
from bids_eegfmri.dataset.tables import is_missing, parse_number, read_table, read_text
from bids_eegfmri.spikes.merging import COPY_S

_LABEL_COLUMNS = ("trial_type", "description", "type", "label", "event_type", "value")
_SLACK_S = 0.5
_MIN_SHARED = 4
_USUAL_RATES_HZ = (250.0, 500.0, 1000.0, 200.0, 256.0, 512.0, 128.0, 125.0, 100.0)


@dataclass(frozen=True)
class Clock:
    """What is known of the recording that was marked; ``rates_hz`` has the likeliest first."""

    duration_s: float
    rates_hz: tuple[float, ...]
    start: datetime | None
    landmarks: Sequence[Event]


@dataclass(frozen=True)
class MarkFile:
    """``rows`` has a table's cells for each event. ``is_copy``: it has the source's markers too."""

    events: list[Event]
    rows: list[dict[str, str]] = field(default_factory=list)
    is_copy: bool = False
    assumed_hz: float | None = None


def read_marks(path: Path, clock: Clock) -> MarkFile:
    """The file's events in seconds, checked against the recording's length and markers."""
    readings = _readings(path, clock)
    inside = [
        reading
        for reading in readings
        if all(
            -_SLACK_S <= event.onset_s <= clock.duration_s + _SLACK_S
            for event in _not_in(reading.events, clock.landmarks)
        )
        # A rate that is not the recording's must be proved by the recording's markers.
        and (
            reading.assumed_hz in (None, *clock.rates_hz)
            or _shared(reading.events, clock.landmarks)[1] >= _MIN_SHARED
        )
    ]
    if not inside:
        worst_s = max((event.onset_s for event in readings[0].events), key=abs)
        raise BadDataError(
            f"A mark at {worst_s:g} s lies outside the recording of {clock.duration_s:g} s",
            "Check that the file is this run's and that onsets are seconds from its first sample; "
            "keep a .vmrk with its .vhdr.",
            path,
        )
    for reading in inside:
        shared, in_place = _shared(reading.events, clock.landmarks)
        # Markers may have been added or deleted; both at once means that they have moved.
        expected = _shared(clock.landmarks, reading.events)[0]
        if min(shared, expected) - in_place >= _MIN_SHARED:
            continue
        for event in _not_in(reading.events, clock.landmarks):
            if core_label(event.label) == "boundary" and event.duration_s > COPY_S:
                raise _moved(f"Data were cut out at {event.onset_s:.1f} s", path)
        return replace(reading, is_copy=in_place >= max(0.9 * len(clock.landmarks), 1))
    raise _moved("The recording's own markers are at other times in this file", path)


def core_label(label: str) -> str:
    """A label without the marker type and spacing, which programs add and drop."""
    return "".join(label.strip("/").rsplit("/", 1)[-1].lower().split())


def header_rate(header: Path) -> float | None:
    """The sampling rate in a BrainVision header, if there is one."""
    text = read_text(header) if header.is_file() else ""
    match = re.search(r"^ *SamplingInterval *=(.*)", text, re.I | re.M)
    interval_us = parse_number(match[1]) if match else None
    return 1e6 / interval_us if interval_us and interval_us > 0 else None


def _moved(cause: str, path: Path) -> BadDataError:
    return BadDataError(
        f"{cause}, so its marks do not count from this run's first sample",
        "Mark this run's whole cleaned file, without cropping it or rejecting parts.",
        path,
    )


def _matches(events: Sequence[Event], landmarks: Sequence[Event]) -> list[bool | None]:
    """For each event, whether a landmark of its name is at its time; None if none has its name."""
    times: dict[str, list[float]] = defaultdict(list)
    for landmark in landmarks:
        times[core_label(landmark.label)].append(landmark.onset_s)
    known = {label: np.sort(values) for label, values in times.items()}
    return [
        bool(np.ptp(np.searchsorted(own, [event.onset_s - COPY_S, event.onset_s + COPY_S])))
        if (own := known.get(core_label(event.label))) is not None
        else None
        for event in events
    ]


def _shared(events: Sequence[Event], landmarks: Sequence[Event]) -> tuple[int, int]:
    matches = _matches(events, landmarks)
    return len(matches) - matches.count(None), matches.count(True)


def _not_in(events: Sequence[Event], landmarks: Sequence[Event]) -> list[Event]:
    return [
        event for event, same in zip(events, _matches(events, landmarks), strict=True) if not same
    ]


def _readings(path: Path, clock: Clock) -> list[MarkFile]:
    """What the file may mean, the likeliest first: samples need a rate, which it may not state."""
    suffix = path.suffix.lower()
    if suffix in (".set", ".edf"):
        return [MarkFile(open_eeg(path).events)]
    if suffix == ".fif":
        return [MarkFile(_read_fif(path))]
    text = read_text(path)
    if suffix == ".vmrk":
        if "[marker infos]" not in text.lower():
            raise BadDataError("It has no [Marker Infos] section", "Export it again.", path)
        if rate_hz := header_rate(path.with_suffix(".vhdr")):
            return [MarkFile(read_markers(path, rate_hz)[0])]
        in_samples = read_markers(path, 1.0)[0]
        return [MarkFile(_in_seconds(in_samples, hz), assumed_hz=hz) for hz in _rates_hz(clock)]
    if re.match(r"\s*# *MNE-Annotations", text):
        return [MarkFile(_read_mne_text(text, path))]
    columns = set(re.findall(r"[a-z_]+", "\n".join(text.lower().split("\n", 50)[:50])))
    if "onset" in columns or not columns & {"latency", "position"}:
        rows = read_table(path, required=("onset",))
        events = [
            Event(_onset_s(row["onset"], clock, path), _length(row, "duration", path), _label(row))
            for row in rows
        ]
        return [MarkFile(events, rows)]
    return _read_samples(path, text, "latency" if "latency" in columns else "position", clock)


def _rates_hz(clock: Clock) -> list[float]:
    return list(dict.fromkeys([*clock.rates_hz, *_USUAL_RATES_HZ]))


def _in_seconds(events: Sequence[Event], rate_hz: float) -> list[Event]:
    return [Event(e.onset_s / rate_hz, e.duration_s / rate_hz, e.label) for e in events]


def _read_samples(path: Path, text: str, column: str, clock: Clock) -> list[MarkFile]:
    """EEGLAB's event table or Analyzer's marker export; both count samples from 1."""
    rows = read_table(path, required=(column,))
    length = "duration" if column == "latency" else "length"
    cells = [(_number(row[column], column, path), _length(row, length, path)) for row in rows]
    labels = [_label(row) for row in rows]
    if column == "position":
        labels = [f"{row.get('type', '')}/{row.get('description', '')}" for row in rows]
        labels = [label.replace("/n/a", "/") for label in labels]
    in_samples = [
        Event(sample - 1, size if size > 1 else 0.0, label)
        for (sample, size), label in zip(cells, labels, strict=True)
    ]
    stated = re.search(r"sampling rate: *([\d.,]+?) *hz", text[:300], re.I)
    if stated and (rate_hz := parse_number(stated[1])):
        return [MarkFile(_in_seconds(in_samples, rate_hz), rows)]
    if all(time <= clock.duration_s for time, _ in cells) and any(time % 1 for time, _ in cells):
        # Seconds, or samples with a thousands separator: only the recording's markers can tell.
        events = [Event(*pair, name) for pair, name in zip(cells, labels, strict=True)]
        if _shared(events, clock.landmarks)[1] < _MIN_SHARED:
            raise BadDataError(
                f"The values under '{column}' do not look like samples",
                "If they are seconds, name the column 'onset'; if samples, write them plainly.",
                path,
            )
        return [MarkFile(events, rows)]
    return [MarkFile(_in_seconds(in_samples, hz), rows, assumed_hz=hz) for hz in _rates_hz(clock)]


def _read_fif(path: Path) -> list[Event]:
    import mne

    try:
        with mne.use_log_level("error"):
            notes = mne.read_annotations(path)
    except Exception as error:  # MNE raises many kinds for a damaged file.
        raise BadDataError(
            f"MNE finds no annotations in it ({error})",
            "Save them with raw.annotations.save(), under a name that ends in _annot.fif.",
            path,
        ) from error
    return [
        Event(float(onset), float(np.nan_to_num(duration)), str(label))
        for onset, duration, label in zip(
            notes.onset, notes.duration, notes.description, strict=True
        )
    ]


def _read_mne_text(text: str, path: Path) -> list[Event]:
    lines = [
        line
        for line in text.split("\n")
        if line.strip(" \t,") and not line.lstrip().startswith("#")
    ]
    events = []
    for cells in csv.reader(lines, skipinitialspace=True):
        row = dict(zip(("onset", "duration", "description"), map(str.strip, cells), strict=False))
        onset_s = _number(row["onset"], "onset", path)
        events.append(Event(onset_s, _length(row, "duration", path), _label(row)))
    return events


def _label(row: dict[str, str]) -> str:
    """A table of times alone lists spikes."""
    if set(row) <= {"onset", "duration", "latency", "sample", "channel"}:
        return "spike"
    return next((row[key] for key in _LABEL_COLUMNS if not is_missing(row.get(key))), "n/a")


def _number(cell: str, column: str, path: Path) -> float:
    value = parse_number(cell)
    if value is None:
        raise BadDataError(f"The {column} '{cell}' is not a number", "Correct that row.", path)
    return value


def _length(row: dict[str, str], column: str, path: Path) -> float:
    return 0.0 if is_missing(row.get(column)) else max(_number(row[column], column, path), 0.0)


def _onset_s(cell: str, clock: Clock, path: Path) -> float:
    """Seconds, or in MNE's CSV the date and time, which count from 1970 if there is no start."""
    if not re.match(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d", cell):
        return _number(cell, "onset", path)
    try:
        moment = datetime.fromisoformat(cell).replace(tzinfo=None)
    except ValueError as error:
        raise BadDataError(f"The onset '{cell}' is no time", "Correct that row.", path) from error
    start = clock.start if clock.start and moment.year != 1970 else datetime(1970, 1, 1)
    return (moment - start.replace(tzinfo=None)).total_seconds()
