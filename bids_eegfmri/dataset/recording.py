"""Opening an EEG recording, from a BIDS dataset or from an MNE ``Raw``."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bids_eegfmri.common.errors import BadDataError, UsageError
from bids_eegfmri.common.events import Event
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.signals import Channels
from bids_eegfmri.dataset import events as event_tables
from bids_eegfmri.dataset.bundles import read_bundles
from bids_eegfmri.dataset.channels import read_channels
from bids_eegfmri.dataset.companions import Companions, find_companions
from bids_eegfmri.dataset.formats import EegFile, open_eeg
from bids_eegfmri.dataset.formats.eeg_file import COPY_AGAIN, check_size
from bids_eegfmri.dataset.index import listing
from bids_eegfmri.dataset.model import EegRun, Recording
from bids_eegfmri.dataset.physio import read_physio_ecg
from bids_eegfmri.dataset.positions import find_positions
from bids_eegfmri.dataset.sidecars import lookup
from bids_eegfmri.dataset.source import FileSource
from bids_eegfmri.dataset.tables import parse_number
from bids_eegfmri.dataset.triggers import read_triggers
from bids_eegfmri.settings.dataset import ChannelSettings

# Filters ring for about this long around the jump at a pause.
_PAUSE_MARGIN_S = 0.5
# A channel that lacks this much more than the others do is dropped, to save the others' time.
_MAX_UNREADABLE = 0.1
_SLACK_S = 1.0
_PLAUSIBLE_UV = (0.05, 1e6)


def open_recording(run: EegRun, settings: ChannelSettings) -> Recording:
    """Read a run's header, tables and triggers. The record has the run's notices too."""
    file = open_eeg(run.path)
    record = StepRecord("input", file.format, notices=[*run.notices])
    _check_length(file, parse_number(lookup(run.metadata, "RecordingDuration")), record)
    stated_hz = parse_number(lookup(run.metadata, "SamplingFrequency"))
    if stated_hz is not None and abs(stated_hz / file.sfreq - 1) > 1e-4:
        record.warn(
            f"The sidecar says {stated_hz:g} Hz and the header {file.sfreq:g} Hz; the header's "
            "rate is used."
        )
    companions = find_companions(run.root, run.path)
    if companions.events and companions.events.parent != run.path.parent and run.bolds:
        record.info(
            f"{companions.events.name} applies to both EEG and BOLD; its onsets are taken to count "
            "from the first EEG sample."
        )
    recording = _assemble(file, companions, settings, record)
    line_hz = parse_number(lookup(run.metadata, "PowerLineFrequency"))
    recording.line_frequency_hz = line_hz if line_hz and line_hz > 0 else None
    recording.physio_ecg = read_physio_ecg(run, file.duration_s, record)
    return recording


def recording_from_raw(raw: Any, settings: ChannelSettings) -> Recording:
    """The same from an MNE ``Raw``, which is read in blocks and never changed."""
    import mne

    if not isinstance(raw, mne.io.BaseRaw):
        raise UsageError(f"A {type(raw).__name__} is not continuous EEG", "Pass an MNE Raw.")
    check_size(len(raw.ch_names), raw.info["sfreq"], raw.n_times, None)
    scales = 1 / volts_per_unit(raw)

    def read(start: int, stop: int, picks: Sequence[int] | None) -> np.ndarray:
        rows = np.arange(len(scales)) if picks is None else np.array(picks)
        block = np.empty((len(rows), stop - start), np.float32)
        step = max(2**20 // len(rows), 1)
        for first in range(start, stop, step):
            volts = raw.get_data(rows, first, min(first + step, stop))
            block[:, first - start : first - start + step] = volts * scales[rows, None]
        return block

    # MNE counts annotations from the start of the acquisition, which cropping leaves behind.
    notes = raw.annotations
    events = [
        Event(float(onset - raw.first_time), float(np.nan_to_num(duration)), str(label))
        for onset, duration, label in zip(
            notes.onset, notes.duration, notes.description, strict=True
        )
    ]
    file = EegFile(
        "MNE Raw",
        None,
        list(raw.ch_names),
        ["µV" if scale != 1 else "n/a" for scale in scales],
        raw.get_channel_types(),
        float(raw.info["sfreq"]),
        int(raw.n_times),
        read,
        events,
        [e.onset_s for e in events if re.match("New Segment|(BAD |EDGE )?boundary$", e.label)],
    )
    record = StepRecord("input", file.format)
    recording = _assemble(file, Companions(None, None, (), None, None, None, ()), settings, record)
    channels = recording.channels
    own = np.array([channel["loc"][:3] for channel in raw.info["chs"]])
    placed = np.isfinite(own).all(axis=1) & own.any(axis=1) & np.equal(channels.roles, "eeg")
    if placed.sum() > len(channels.picks("eeg")) / 2:
        channels = replace(channels, positions_m=np.where(placed[:, None], own, np.nan))
        record.metrics["positions_from"] = "the Raw's montage"
    marked = dict.fromkeys(raw.info["bads"], "marked bad in the source")
    recording.channels = replace(channels, bad=marked | channels.bad)
    recording.line_frequency_hz = raw.info["line_freq"]
    return recording


def volts_per_unit(raw: Any) -> np.ndarray:
    """What to multiply our arrays by, per channel, to get MNE's values back.

    MNE drops the unit of an ECG or loop that is typed ``misc``, so only triggers go unscaled.
    """
    return np.array([1.0 if kind == "stim" else 1e-6 for kind in raw.get_channel_types()])


def unreadable_spans(recording: Recording) -> list[Event]:
    """``BAD_pause`` around pauses, and ``BAD_missing`` where a good EEG channel has no numbers.

    It is free once the signal has been read, and adds a warning to the recording's record.
    """
    source, channels = recording.source, recording.channels
    duration_s = source.n_samples / source.sfreq
    spans = []
    for time in recording.breaks_s:
        onset_s = max(time - _PAUSE_MARGIN_S, 0)
        spans.append(Event(onset_s, min(time + _PAUSE_MARGIN_S, duration_s) - onset_s, "BAD_pause"))
    gaps = source.unreadable() if isinstance(source, FileSource) else {}
    gaps = {index: own for index, own in gaps.items() if channels.names[index] not in channels.bad}
    merged: list[list[int]] = []
    ranges = {(a, b) for index in channels.picks("eeg") for a, b in gaps.get(index, ())}
    for start, stop in sorted(ranges):
        if merged and start <= merged[-1][1] + 0.1 * source.sfreq:
            merged[-1][1] = max(merged[-1][1], int(stop))
        else:
            merged.append([int(start), int(stop)])
    spans += [Event(a / source.sfreq, (b - a) / source.sfreq, "BAD_missing") for a, b in merged]
    if gaps and "missing_s" not in recording.record.metrics:
        missing_s = sum(stop - start for start, stop in merged) / source.sfreq
        recording.record.metrics["missing_s"] = missing_s
        say = recording.record.severe if missing_s > duration_s / 2 else recording.record.warn
        marked = f"; {missing_s:.3g} s of EEG are marked BAD_missing" if merged else ""
        say(
            f"Samples of {listing(channels.names[index] for index in gaps)} are not numbers and "
            f"were filled in{marked}. If the original recording is whole, export it again."
        )
    return sorted(spans, key=lambda span: span.onset_s)


def _check_length(file: EegFile, stated_s: float | None, record: StepRecord) -> None:
    """A file cut between two samples shows only by what its markers and sidecar expect."""
    differs = stated_s is not None and abs(stated_s - file.duration_s) > _SLACK_S
    late = [event for event in file.events if event.onset_s > file.duration_s + _SLACK_S]
    if stated_s is None:
        truncated = any(not event_tables.is_bookkeeping(event.label) for event in late)
    else:
        truncated = bool(late) and stated_s > file.duration_s + _SLACK_S
    if truncated and not file.length_is_stated:
        raise BadDataError(
            f"The file is truncated: it ends at {file.duration_s:.1f} s, and its markers go on to "
            f"{max(event.onset_s for event in late):.1f} s",
            f"{COPY_AGAIN} If it was shortened on purpose, set RecordingDuration in its sidecar.",
            file.path,
        )
    if differs:
        record.warn(
            f"The sidecar says {stated_s:g} s and the file has {file.duration_s:g} s; the file's "
            "length is used. Check that it is whole."
        )


def _assemble(
    file: EegFile, companions: Companions, settings: ChannelSettings, record: StepRecord
) -> Recording:
    record.notices += file.notices
    table = read_channels(file, companions.channels, settings, record)
    source = FileSource(file, table.scales)
    bundles = settings.bundles or companions.bundles
    channels = Channels(
        tuple(file.names),
        table.roles,
        table.bad,
        find_positions(
            file.names, table.roles, companions.electrodes, companions.coordsystem, record
        ),
        None if file.value_range is None else file.value_range * table.scales[:, None],
        read_bundles(bundles, file.names) if bundles else None,
    )
    channels.bad.update(_check_values(file, source, channels, record))

    own = list(file.events)
    markers = event_tables.event_series(own, "annotations")
    listed = event_tables.read_events(companions.events, record)
    for index in channels.picks("stim"):
        name = file.names[index]
        values = source.read(0, file.n_samples, [index])[0]
        biosemi = name.lower() == "status" and file.format in ("BDF", "MNE Raw")
        pulses, bits = read_triggers(values, file.sfreq, name, biosemi=biosemi)
        markers += event_tables.event_series(pulses, f"channel {name}") + bits
        own += pulses
    markers += event_tables.table_series(listed)
    merged = event_tables.merge_events(own, listed, file.sfreq)
    if late := sum(event.onset_s > file.duration_s + _SLACK_S for event in merged.events):
        record.warn(
            f"{late} events lie after the end of the recording. Check that it is whole, and that "
            "onsets are in seconds."
        )
    if file.breaks_s:
        times = listing(f"{time:.1f}" for time in file.breaks_s)
        record.info(f"The recording resumes after a pause at {times} s.")
    record.metrics |= {
        "sampling_frequency_hz": file.sfreq,
        "duration_s": file.duration_s,
        "n_channels": {role: channels.roles.count(role) for role in dict.fromkeys(channels.roles)},
        "n_pauses": len(file.breaks_s),
    }
    record.description = (
        f"EEG was recorded from {channels.roles.count('eeg')} channels at {file.sfreq:g} Hz."
    )
    native = set(file.events if file.format == "BrainVision" else ())
    return Recording(
        source,
        channels,
        merged.events,
        [series for series in markers if len(series.onsets_s)],
        record,
        file.breaks_s,
        channel_rows=table.rows,
        event_rows=merged.rows,
        annotations=[e if e in native else event_tables.as_marker(e) for e in merged.annotations],
        start=file.start,
    )


def _check_values(
    file: EegFile, source: FileSource, channels: Channels, record: StepRecord
) -> dict[str, str]:
    """Channels that are largely unreadable, judged from excerpts; warns of implausible units."""
    eeg = channels.picks("eeg")
    missing = np.isnan(source.excerpts).mean(axis=1)
    if missing[eeg].min() == 1:
        raise BadDataError("Its EEG samples are not numbers (NaN)", COPY_AGAIN, file.path)
    usual = np.median(missing[eeg][missing[eeg] < 1])
    bad = {
        name: "samples are not numbers"
        for name, share in zip(channels.names, missing, strict=True)
        if share == 1 or share > usual + _MAX_UNREADABLE
    }
    if bad:
        record.warn(f"Marked bad, because many samples are not numbers: {listing(bad)}.")
    readable = source.excerpts[[index for index in eeg if missing[index] < 1]]
    spread_uv = float(np.median(np.nanstd(readable.astype(float), axis=1)))
    if spread_uv and not _PLAUSIBLE_UV[0] < spread_uv < _PLAUSIBLE_UV[1]:
        record.severe(
            f"The EEG varies by {spread_uv:.2g} µV, so its unit is probably wrong. Correct the "
            "unit in the header, or export the recording again."
        )
    return bad
