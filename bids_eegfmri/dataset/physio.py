"""An ECG from a ``_physio.tsv.gz``, put on the EEG's clock."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_eegfmri.common.errors import AppError, BadDataError
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.scans import VolumeMatch
from bids_eegfmri.common.signals import Channels, Signal
from bids_eegfmri.dataset import limits
from bids_eegfmri.dataset.companions import physio_tables
from bids_eegfmri.dataset.formats.eeg_file import microvolts_per
from bids_eegfmri.dataset.model import EegRun, SourceFile
from bids_eegfmri.dataset.sidecars import lookup, read_metadata
from bids_eegfmri.dataset.tables import parse_number, read_text

_MAX_RATE_HZ = 2000.0


@dataclass(frozen=True)
class _Trace:
    times_s: np.ndarray
    values: np.ndarray
    sfreq: float


def read_physio_ecg(
    run: EegRun, duration_s: float, record: StepRecord, matches: Sequence[VolumeMatch] = ()
) -> Signal | None:
    """The ECG beside the EEG file or, given ``matches``, those beside its BOLD series.

    A BOLD series' physio counts time from the first volume, so it is placed by the volume onsets,
    which also takes out the drift between the clocks. Where no file covers the EEG, it is zero.
    """
    traces = [] if matches else [_read_trace(run, record)]
    bolds = {bold.timing.name: bold for bold in run.bolds}
    for match in matches:
        if match.onsets_s is None or match.bold_name not in bolds:
            continue
        bold, known = bolds[match.bold_name], np.flatnonzero(np.isfinite(match.onsets_s))
        if len(known) > 1 and (trace := _read_trace(bold, record)):
            clock = np.polyfit(known * bold.timing.tr_s, match.onsets_s[known], 1)
            traces.append(_Trace(np.polyval(clock, trace.times_s), trace.values, trace.sfreq))
    found = [trace for trace in traces if trace]
    if not found:
        return None
    sfreq = min(max(trace.sfreq for trace in found), _MAX_RATE_HZ)
    times_s = np.arange(round(duration_s * sfreq)) / sfreq
    data = np.zeros((1, len(times_s)), np.float32)
    for trace in found:
        inside = (times_s >= trace.times_s[0]) & (times_s <= trace.times_s[-1])
        data[0, inside] = np.interp(times_s[inside], trace.times_s, trace.values)
    return Signal(data, sfreq, Channels(("physio ECG",), ("ecg",)))


def _read_trace(source: SourceFile, record: StepRecord) -> _Trace | None:
    """A fault in this optional input is a warning: heartbeats can be found without it."""
    candidates = []
    try:
        for path in physio_tables(source.root, source.path):
            metadata = read_metadata(source.root, path)[0]
            columns = lookup(metadata, "Columns")
            for index, name in enumerate(map(str, columns) if isinstance(columns, list) else ()):
                if re.search("e[ck]g|cardiac", name, re.IGNORECASE):
                    candidates.append((name.lower() == "cardiac", path, index, name, metadata))
        if not candidates:
            return None
        # "cardiac" may also be a finger pulse, so a column that is called ECG goes first.
        _, path, index, name, metadata = min(candidates, key=lambda item: item[:3])
        sfreq = parse_number(lookup(metadata, "SamplingFrequency"))
        start_s = parse_number(lookup(metadata, "StartTime"))
        if start_s is None or sfreq is None or not 1 <= sfreq <= limits.MAX_RATE_HZ:
            raise BadDataError(
                "Its sidecar lacks a valid SamplingFrequency or StartTime", "Add them.", path
            )
        values = _read_column(path, index)
    except AppError as error:
        record.warn(f"A physiological recording was not used. {error}")
        return None
    about = metadata.get(name)
    values *= microvolts_per(str(about.get("Units")) if isinstance(about, dict) else "") or 1
    known = np.flatnonzero(np.isfinite(values))
    record.info(f"The column '{name}' of {path.name} is available as an ECG.")
    return _Trace(start_s + known / sfreq, values[known] - np.median(values[known]), sfreq)


def _read_column(path: Path, index: int) -> np.ndarray:
    text = read_text(path).strip("\n")
    first, _, rest = text.partition("\n")
    if re.search("e[ck]g|cardiac", first, re.IGNORECASE):  # a header, which BIDS does not want
        text = rest
    separator = next((mark for mark in "\t;" if mark in first), None)
    try:
        numbers = text.replace(",", ".").replace("n/a", "nan") or "nan"
        values = np.loadtxt(io.StringIO(numbers), delimiter=separator, usecols=index, ndmin=1)
    except ValueError as error:
        raise BadDataError(f"It is no table of numbers ({error})", "Correct it.", path) from error
    if np.isfinite(values).sum() < 2:
        raise BadDataError("Its ECG column is empty", "Export it again.", path)
    return values
