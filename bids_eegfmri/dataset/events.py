"""A recording's events: those in the file and those in events.tsv, each once."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.events import Event, MarkerSeries
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.dataset.tables import column_name, is_missing, parse_number, read_table

# BrainVision's marker types, which say nothing without their description.
_MARKER_TYPES = ("Stimulus", "Response", "Comment", "Scanner", "SyncStatus", "Bad Interval")
_STANDARD_COLUMNS = ("onset", "duration", "trial_type", "value", "sample", "response_time")
_LABEL_COLUMNS = ("trial_type", "value", "event_type", "type", "label", "description")
# The sync box reports every 2 s, which is also the commonest TR.
_NEVER_VOLUMES = re.compile(r"syncstatus|sync ?o(n|ff)$|new segment|^bad[ _]|boundary$", re.I)


@dataclass(frozen=True)
class EventTable:
    """events.tsv; ``events`` has None for a row without an onset."""

    rows: list[dict[str, str]]
    events: list[Event | None]


@dataclass(frozen=True)
class MergedEvents:
    """The same events as a list, as table rows, and as markers under the file's own names."""

    events: list[Event]
    rows: list[dict[str, str]]
    annotations: list[Event]


def is_bookkeeping(label: str) -> bool:
    """Whether the recording software wrote this event about itself."""
    return bool(_NEVER_VOLUMES.search(label))


def read_events(path: Path | None, record: StepRecord) -> EventTable:
    if path is None:
        return EventTable([], [])
    rows = [
        {column_name(k) if column_name(k) in _STANDARD_COLUMNS else k: v for k, v in row.items()}
        for row in read_table(path, required=("onset",), keep_case=True)
    ]
    onsets = [row["onset"] for row in rows]
    if any("." in cell for cell in onsets) and (commas := [c for c in onsets if "," in c]):
        raise BadDataError(
            f"Some onsets have a decimal point, so '{commas[0]}' is ambiguous",
            "Write all with a point and without thousands separators.",
            path,
        )
    events: list[Event | None] = []
    for row, label in zip(rows, _labels(rows), strict=True):
        onset_s, duration_s = (_seconds(row, column, path) for column in ("onset", "duration"))
        events.append(None if onset_s is None else Event(onset_s, max(duration_s or 0, 0), label))
    if None in events:
        record.warn(f"{events.count(None)} rows of {path.name} have no onset, and were not used.")
    return EventTable(rows, events)


def _seconds(row: dict[str, str], column: str, path: Path) -> float | None:
    """A cell's value, which is also rewritten as BIDS spells it."""
    cell = row.get(column, "n/a")
    value = parse_number(cell)
    if value is None and not is_missing(cell):
        raise BadDataError(
            f"The {column} '{cell}' is not a number", "Write it in seconds, or as n/a.", path
        )
    row[column] = "n/a" if value is None else f"{value:.12g}"
    return value


def _labels(rows: Sequence[dict[str, str]]) -> list[str]:
    """``trial_type``, with ``value`` where that alone says what happened; else what there is."""
    labels = []
    for row in rows:
        cells = {key.lower(): cell for key, cell in row.items() if not is_missing(cell)}
        label = next((cells[key] for key in _LABEL_COLUMNS if key in cells), "n/a")
        if label in _MARKER_TYPES and cells.get("value", label) != label:
            label = f"{label}/{cells['value']}"
        labels.append(label)
    return labels


def event_series(events: Sequence[Event], origin: str) -> list[MarkerSeries]:
    onsets: dict[str, list[float]] = {}
    for event in events:
        onsets.setdefault(event.label, []).append(event.onset_s)
    return [
        MarkerSeries(label, origin, np.unique(times))
        for label, times in onsets.items()
        if not is_bookkeeping(label)
    ]


def table_series(table: EventTable) -> list[MarkerSeries]:
    """A series for each value of each column, and for each column that counts its rows."""
    timed = [
        (row, event)
        for row, event in zip(table.rows, table.events, strict=True)
        if event and not any(map(is_bookkeeping, (event.label, row.get("value", ""))))
    ]
    series = []
    for column in timed[0][0] if timed else ():
        if column in ("onset", "duration", "sample"):
            continue
        origin = f"events.tsv column {column}"
        cells = [
            Event(event.onset_s, 0, event.label if column == "trial_type" else row[column])
            for row, event in timed
            if not is_missing(row[column])
        ]
        by_value = event_series(cells, origin)
        series += [one for one in by_value if len(one.onsets_s) > 1]
        if len(by_value) > max(len(cells) / 4, 2):
            series.append(MarkerSeries(column, origin, np.unique([e.onset_s for e in cells])))
    if timed and set(timed[0][0]) <= {"onset", "duration", "sample"}:
        series += event_series([Event(e.onset_s, 0, "onset") for _, e in timed], "events.tsv")
    return series


def merge_events(own: Sequence[Event], table: EventTable, sfreq: float) -> MergedEvents:
    """Join the file's events to the table's, most of which are usually copies of them."""
    listed = [event for event in table.events if event]
    twins = _find_twins(own, listed, max(1.5 / sfreq, 0.0011))
    copied = set(twins.values())
    events = list(listed)
    for index, row in twins.items():
        # A bare code in the table says less than the file's name for it.
        if parse_number(listed[row].label) is not None or listed[row].label == "n/a":
            events[row] = Event(listed[row].onset_s, listed[row].duration_s, own[index].label)
    only_own = [event for index, event in enumerate(own) if index not in twins]
    only_listed = [event for row, event in enumerate(listed) if row not in copied]
    return MergedEvents(
        sorted(events + only_own, key=lambda event: event.onset_s),
        table.rows + [event_row(event) for event in only_own],
        sorted([*own, *only_listed], key=lambda event: event.onset_s),
    )


def as_marker(event: Event) -> Event:
    """The event with a BrainVision marker's label, ``Type/Description``."""
    kind, slash, _ = event.label.partition("/")
    if slash and kind in (*_MARKER_TYPES, "New Segment"):
        return event
    # MNE and Analyzer both skip what is under a Bad Interval.
    kind = "Bad Interval" if re.match("bad[ _]", event.label, re.I) else "Comment"
    return Event(event.onset_s, event.duration_s, f"{kind}/{event.label}")


def event_row(event: Event) -> dict[str, str]:
    return {
        "onset": f"{event.onset_s:.12g}",
        "duration": f"{event.duration_s:.12g}",
        "trial_type": event.label,
    }


def _find_twins(own: Sequence[Event], listed: Sequence[Event], slack_s: float) -> dict[int, int]:
    """Indices of the same events: at one time, and of one name or renamed as a whole series."""
    order = np.argsort([event.onset_s for event in listed], kind="stable")
    times = np.array([listed[row].onset_s for row in order])
    onsets = np.array([event.onset_s for event in own])
    ranges = np.searchsorted(times, np.add.outer(onsets, [-slack_s, slack_s])).tolist()
    twins: dict[int, int] = {}
    taken: set[int] = set()

    def near(index: int) -> list[int]:
        return [row for row in order[slice(*ranges[index])].tolist() if row not in taken]

    def join(index: int, rows: list[int]) -> None:
        if rows:
            twins[index] = rows[0]
            taken.add(rows[0])

    def core(label: str) -> str:
        return "".join(label.strip("/").rsplit("/", 1)[-1].lower().split())

    left: dict[str, list[int]] = {}
    for index, event in enumerate(own):
        join(index, [row for row in near(index) if core(listed[row].label) == core(event.label)])
        if index not in twins:
            left.setdefault(event.label, []).append(index)
    for indices in left.values():
        if sum(bool(near(index)) for index in indices) >= 0.9 * len(indices):
            for index in indices:
                join(index, near(index))
    return twins
