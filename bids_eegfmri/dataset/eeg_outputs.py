"""The products in a participant's ``eeg`` folder."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bids_eegfmri.common.errors import AppError
from bids_eegfmri.common.events import Event, Spike
from bids_eegfmri.common.signals import Role, Signal
from bids_eegfmri.dataset import brainvision_writing as brainvision
from bids_eegfmri.dataset.companions import find_companions
from bids_eegfmri.dataset.events import as_marker, event_row
from bids_eegfmri.dataset.files import reading
from bids_eegfmri.dataset.model import EegRun, Recording
from bids_eegfmri.dataset.sidecars import lookup
from bids_eegfmri.dataset.tables import parse_number, read_json
from bids_eegfmri.dataset.writing import (
    atomic,
    derivative_path,
    source_uri,
    table_text,
    write_json,
    write_table,
    write_text,
)

_ONSET = {"Description": "Time from the first sample of the source recording.", "Units": "s"}
_COUNTS: dict[str, tuple[Role, ...]] = {
    "EEGChannelCount": ("eeg",),
    "ECGChannelCount": ("ecg",),
    "EOGChannelCount": ("eog",),
    "EMGChannelCount": ("emg",),
    "MISCChannelCount": ("misc", "loop"),
    "TriggerChannelCount": ("stim",),
}
_CHECKSUMS = "MarkerChecksums"


def write_clean_eeg(
    out_dir: Path,
    run: EegRun,
    recording: Recording,
    signal: Signal,
    bad_spans: Sequence[Event],
    filters: Mapping[str, Any],
) -> list[Path]:
    """The cleaned recording with its sidecar, channels and events.

    ``filters`` becomes ``SoftwareFilters``. Markers or events that someone has edited since they
    were written are first copied, with a warning in the recording's record.
    """

    def place(tail: str) -> Path:
        return derivative_path(out_dir, run, "eeg", f"desc-clean_{tail}")

    header, sidecar = place("eeg.vhdr"), place("eeg.json")
    known = set(recording.events)
    spans = [span for span in bad_spans if span not in known]
    columns = _event_columns(recording, spans, signal.sfreq)
    markers = [*recording.annotations, *map(as_marker, spans)]
    editable = {
        place("eeg.vmrk"): brainvision.marker_text(header, signal, markers, recording.start),
        place("events.tsv"): table_text(columns),
    }
    checksums = {path.suffix[1:]: _checksum(text.encode()) for path, text in editable.items()}
    for path in editable:
        if copy := _keep_edits(path, sidecar, checksums):
            recording.record.warn(
                f"{path.name} had been edited and was written anew; the edited file is kept as "
                f"{copy.name}."
            )
    units = [row["units"] for row in recording.channel_rows]
    # An old header must not be there to describe new samples; the new one comes last.
    with suppress(OSError):
        header.unlink()
    brainvision.write_samples(place("eeg.eeg"), signal)
    return [
        place("eeg.eeg"),
        *(write_text(path, text) for path, text in editable.items()),
        write_json(place("events.json"), _event_sidecar(run, columns)),
        *_write_channels(place("channels.tsv"), run, recording, signal),
        write_json(
            sidecar, _eeg_sidecar(run, recording, signal, filters) | {_CHECKSUMS: checksums}
        ),
        write_text(header, brainvision.header_text(header, signal, units)),
    ][::-1]


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _keep_edits(path: Path, sidecar: Path, new: dict[str, str]) -> Path | None:
    """Copy a file that is neither what the sidecar says we wrote nor what we are about to write."""
    if not path.is_file():
        return None
    with reading(path):
        content = path.read_bytes()
    ours = list(new.values())
    with suppress(AppError, KeyError, AttributeError):
        ours += read_json(sidecar)[_CHECKSUMS].values()
    if _checksum(content) in ours:
        return None
    copy = path.with_suffix(f".edited-{_checksum(content)[:8]}{path.suffix}")
    with atomic(copy) as temporary:
        temporary.write_bytes(content)
    return copy


def _eeg_sidecar(
    run: EegRun, recording: Recording, signal: Signal, filters: Mapping[str, Any]
) -> dict[str, Any]:
    earlier = lookup(run.metadata, "SoftwareFilters")
    software = {f"Source {k}": v for k, v in earlier.items()} if isinstance(earlier, dict) else {}
    software |= {name: about for name, about in filters.items() if about is not None}
    own = {
        "TaskName": str(lookup(run.metadata, "TaskName") or run.entities.get("task", "n/a")),
        "Description": "EEG after artifact removal; the run's qc metrics name the methods.",
        "Sources": [source_uri(run)],
        "SamplingFrequency": signal.sfreq,
        "RecordingDuration": signal.duration_s,
        "RecordingType": "discontinuous" if recording.breaks_s else "continuous",
        "EEGReference": str(lookup(run.metadata, "EEGReference") or "n/a"),
        "PowerLineFrequency": recording.line_frequency_hz or "n/a",
        "SoftwareFilters": {
            name: about if isinstance(about, Mapping) else {"Value": about}
            for name, about in software.items()
        }
        or "n/a",
        **{key: len(signal.channels.picks(*roles)) for key, roles in _COUNTS.items()},
    }
    replaced = {key.lower() for key in own}
    return own | {key: value for key, value in run.metadata.items() if key.lower() not in replaced}


def _write_channels(path: Path, run: EegRun, recording: Recording, signal: Signal) -> list[Path]:
    rows, names = recording.channel_rows, signal.channels.names
    bad = recording.channels.bad | signal.channels.bad
    # The source's cutoffs no longer hold, and the sidecar has the new ones.
    keys = ["name", "type", "units", *(key for row in rows for key in row if "cutoff" not in key)]
    columns: dict[str, list[Any]] = {key: [row.get(key) for row in rows] for key in keys}
    columns["sampling_frequency"] = [signal.sfreq] * len(rows)
    columns["status"] = ["bad" if name in bad else "good" for name in names]
    columns["status_description"] = [
        bad.get(name, row.get("status_description")) for name, row in zip(names, rows, strict=True)
    ]
    standard = ("name", "type", "units", "description", "sampling_frequency", "reference", "notch")
    sidecar: dict[str, Any] = {
        key: {"Description": "As in the source's channels.tsv."}
        for key in columns
        if key not in standard and not key.startswith("status")
    }
    sidecar["status_description"] = {"Description": "Why the channel is bad."}
    return write_table(path, columns, sidecar | {"Sources": [source_uri(run)]})


def _event_columns(
    recording: Recording, spans: Sequence[Event], sfreq: float
) -> dict[str, list[Any]]:
    rows = [*recording.event_rows, *map(event_row, spans)]
    onsets = [parse_number(row["onset"]) for row in rows]
    order = np.argsort(np.array(onsets, float), kind="stable")
    keys = ["onset", "duration", "trial_type", *(key for row in rows for key in row)]
    columns: dict[str, list[Any]] = {
        key: [rows[index].get(key) for index in order] for key in dict.fromkeys(keys)
    }
    if "stim_file" in columns:  # under this name BIDS would want the stimuli in our folder
        columns["source_stim_file"] = columns.pop("stim_file")
    if "sample" in columns:
        columns["source_sample"] = columns["sample"]
        columns["sample"] = [
            None if (onset := onsets[index]) is None else round(onset * sfreq) for index in order
        ]
    return columns


def _event_sidecar(run: EegRun, columns: Mapping[str, Any]) -> dict[str, Any]:
    about: dict[str, Any] = {key: {"Description": "As in the source's events."} for key in columns}
    for path in find_companions(run.root, run.path).event_sidecars:
        about |= read_json(path)
    # The source's levels would make the added rows invalid, unless they are listed too.
    kinds = about["trial_type"]
    if isinstance(kinds, dict) and isinstance(kinds.get("Levels"), dict):
        added = filter(None, columns["trial_type"])
        kinds["Levels"] = (
            dict.fromkeys(added, "A marker of the source, or a bad span.") | kinds["Levels"]
        )
    about |= {"onset": _ONSET, "duration": {"Description": "Length of the event.", "Units": "s"}}
    if "sample" in columns:
        about["sample"] = {"Description": "Onset in samples of the cleaned file, from 0."}
        about["source_sample"] = {"Description": "The source's sample column."}
    return about | {"Sources": [source_uri(run)]}


def _write_events(
    out_dir: Path,
    run: EegRun,
    name: str,
    columns: Mapping[str, tuple[Any, str]],
    sources: Sequence[str] = (),
) -> list[Path]:
    """``columns`` has each column's values and description."""
    timed = ("onset", "duration", "r_peak", "bcg_peak")
    sidecar: dict[str, Any] = {
        key: {"Description": text} | ({"Units": "s"} if key in timed else {})
        for key, (_, text) in columns.items()
    }
    return write_table(
        derivative_path(out_dir, run, "eeg", f"desc-{name}_events.tsv"),
        {key: values for key, (values, _) in columns.items()},
        sidecar | {"Sources": [source_uri(run), *sources]},
    )


def write_volumes(out_dir: Path, run: EegRun, timing: Any) -> list[Path]:
    """``timing`` is the gradient step's ``VolumeTiming``."""
    columns = {
        "onset": (timing.onsets_s, "Start of the volume, from the source's first sample."),
        "duration": (timing.durations_s, "Length of the volume."),
        "volume": (
            [int(volume) if volume >= 0 else None for volume in timing.volume],
            "Index in the BOLD series from 0; n/a for dummy, aborted and unmatched volumes.",
        ),
        "source": (timing.source, "How the onset was found."),
    }
    if len(run.bolds) > 1:
        columns["bold"] = (timing.bold_name, "The BOLD series that the volume belongs to.")
    return _write_events(out_dir, run, "volumes", columns, [source_uri(b) for b in run.bolds])


def write_beats(out_dir: Path, run: EegRun, beats: Any) -> list[Path]:
    """``beats`` is the heartbeat step's ``Beats``."""
    columns = {
        "onset": (beats.onsets_s, "One phase of every beat, from the source's first sample."),
        "duration": (np.zeros(len(beats.onsets_s)), "Always 0."),
        "source": (beats.source, "Where the beat was found."),
        "r_peak": (beats.r_peak_s, "Time of the ECG's R peak, on the clock of onset."),
        "bcg_peak": (beats.bcg_peak_s, "Time of the pulse artifact's peak, on the clock of onset."),
    }
    return _write_events(out_dir, run, "beats", columns)


def write_spikes(out_dir: Path, run: EegRun, spikes: Sequence[Spike]) -> list[Path]:
    spikes = sorted(spikes, key=lambda spike: spike.onset_s)
    columns = {
        "onset": ([spike.onset_s for spike in spikes], _ONSET["Description"]),
        "duration": ([spike.duration_s for spike in spikes], "Length of the event."),
        "trial_type": ([spike.trial_type for spike in spikes], "Type of the event."),
        "source": ([spike.source for spike in spikes], "marked or detected."),
        "score": ([spike.score for spike in spikes], "The detector's score; n/a if marked."),
    }
    return _write_events(out_dir, run, "spikes", columns)
