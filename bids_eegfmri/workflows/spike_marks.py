"""A run's marked spikes: the source's, revised and added to by ``--spike-marks``."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_eegfmri.common.events import Event, Spike
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.dataset.events import is_bookkeeping
from bids_eegfmri.dataset.index import listing
from bids_eegfmri.dataset.mark_formats import Clock, MarkFile, core_label, read_marks
from bids_eegfmri.dataset.model import EegRun, Recording
from bids_eegfmri.dataset.spike_marks import MARK_EXTENSIONS, search_folder
from bids_eegfmri.dataset.tables import parse_number
from bids_eegfmri.spikes import merging
from bids_eegfmri.spikes.marked import label_in_row, select_marked, spike_type


def source_spikes(recording: Recording, pattern: str | None) -> list[Spike]:
    """The spikes among the recording's events and in any column of its events.tsv."""
    spikes = select_marked(recording.events, pattern)
    named = {
        round(event.onset_s, 6) for event in recording.events if spike_type(event.label, pattern)
    }
    others = [
        Event(onset_s, max(parse_number(row.get("duration")) or 0.0, 0.0), label)
        for row in recording.event_rows
        if (onset_s := parse_number(row["onset"])) is not None
        and round(onset_s, 6) not in named
        and (label := label_in_row(row, pattern))
    ]
    return merging.without_repeats([*spikes, *select_marked(others, pattern)])


def with_marks(
    source: list[Spike],
    run: EegRun,
    recording: Recording,
    folder: Path,
    pattern: str | None,
    clean_hz: float | None,
    record: StepRecord,
) -> list[Spike]:
    """The source's spikes, less those deleted from a copy of its markers, with the new marks."""
    found = search_folder(run, folder)
    if found.strays:
        record.warn(
            f"Not read, because no run has these names: {listing(p.name for p in found.strays)}. "
            f"A file of marks must start with its run's name, such as {run.stem}."
        )
    if not found.own:
        record.warn(
            f"--spike-marks has no file for this run: none starts with {run.stem} and ends in "
            f"{', '.join(MARK_EXTENSIONS)}."
        )
    sfreq = recording.source.sfreq
    clock = Clock(
        recording.source.n_samples / sfreq,
        tuple(dict.fromkeys([clean_hz or sfreq, sfreq])),
        recording.start,
        [event for event in recording.annotations if not spike_type(event.label, pattern)],
    )
    files = {path: read_marks(path, clock) for path in found.own}
    marks = {path: _spikes_in(file, pattern) for path, file in files.items()}
    for path in _latest_of_each(found.set_aside):
        advice = f"move it to another folder as {run.stem}_marks{path.suffix}"
        if any(merging.not_copied(marks[own], source) for own in found.own):
            record.warn(f"{path.name}, edited earlier, is not read. To add its marks, {advice}.")
            continue
        files[path] = read_marks(path, clock)
        marks[path] = _spikes_in(files[path], pattern)
        record.warn(
            f"The EEG was cleaned again after it was marked, so the marks were read from "
            f"{path.name}. Check them on the new EEG; to keep them for good, {advice}."
        )
    deleted = {
        spike for file in files.values() for spike in _deleted(source, file, recording, pattern)
    }
    if deleted:
        record.info(f"{len(deleted)} of the source's spikes were deleted in the marked file.")
    spikes = [spike for spike in source if spike not in deleted]
    for path, file in files.items():
        new = merging.not_copied(marks[path], source)
        spikes = merging.add_marks(spikes, new)
        if marks[path]:
            rate = f", taking samples to be at {file.assumed_hz:g} Hz" if file.assumed_hz else ""
            record.info(f"{path.name} has {len(marks[path])} spikes, {len(new)} of them new{rate}.")
            if unknown := _unknown_types(file, recording, pattern):
                record.warn(
                    f"Events in {path.name} that are not taken for spikes: {listing(unknown)}. "
                    "If they are, rename them or name them with --spike-events."
                )
        # Of the cleaned file's two lists of events, only one will have been edited.
        elif not (any(marks.values()) and _is_cleaned_list(path, run)):
            record.warn(f"{path.name} holds no spike. {name_the_types(file.events)}")
    record.metrics["mark_files"] = [path.name for path in files]
    return spikes


def name_the_types(events: Sequence[Event]) -> str:
    types = [label for label, _ in Counter(event.label for event in events).most_common()]
    if not types:
        return "There are no events at all."
    return f"The event types are {listing(types)}; name those that are spikes with --spike-events."


def _unknown_types(file: MarkFile, recording: Recording, pattern: str | None) -> list[str]:
    """Labels that someone has added and that name no spike, perhaps by a slip of the keys."""
    known = {core_label(event.label) for event in (*recording.events, *recording.annotations)}
    labels = {
        event.label
        for event, row in zip(file.events, file.rows or [{}] * len(file.events), strict=True)
        if core_label(event.label) not in known and not label_in_row(row, pattern)
    }
    return sorted(
        label
        for label in labels
        if not (spike_type(label, pattern) or is_bookkeeping(label))
        and not core_label(label).startswith("bad")
    )


def _latest_of_each(paths: Sequence[Path]) -> list[Path]:
    by_age = sorted(paths, key=lambda path: path.stat().st_mtime_ns)
    return list({path.suffix: path for path in by_age}.values())


def _is_cleaned_list(path: Path, run: EegRun) -> bool:
    return path.name in (f"{run.stem}_desc-clean_eeg.vmrk", f"{run.stem}_desc-clean_events.tsv")


def _spikes_in(file: MarkFile, pattern: str | None) -> list[Spike]:
    events = list(file.events)
    detected: dict[float, Mapping[str, str]] = {}
    for index, row in enumerate(file.rows):
        if not spike_type(events[index].label, pattern) and (label := label_in_row(row, pattern)):
            events[index] = replace(events[index], label=label)
        if row.get("source") == "detected":
            detected[events[index].onset_s] = row
    return [
        replace(spike, source="detected", score=parse_number(detected[spike.onset_s].get("score")))
        if spike.onset_s in detected
        else spike
        for spike in merging.without_repeats(select_marked(events, pattern))
    ]


def _deleted(
    source: Sequence[Spike], file: MarkFile, recording: Recording, pattern: str | None
) -> list[Spike]:
    """The source's spikes whose marker a copy of the source's markers no longer has."""
    if not file.is_copy:
        return []
    own = [*recording.events, *recording.annotations]
    own_s, file_s = (np.array([event.onset_s for event in events]) for events in (own, file.events))
    deleted = []
    for spike in source:
        names = {
            core_label(own[i].label) for i in np.flatnonzero(abs(own_s - spike.onset_s) < 1e-3)
        }
        near = [
            file.events[i] for i in np.flatnonzero(abs(file_s - spike.onset_s) <= merging.COPY_S)
        ]
        if not any(core_label(e.label) in names or spike_type(e.label, pattern) for e in near):
            deleted.append(spike)
    return deleted
