"""The three files of a float32 BrainVision recording.

pybv is not used because it holds float64 copies of the data, and knows only three marker types.
"""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from bids_eegfmri.common.events import Event
from bids_eegfmri.common.signals import Signal
from bids_eegfmri.dataset.formats.brainvision import NEW_SEGMENT
from bids_eegfmri.dataset.writing import atomic, one_line


def _field(text: str) -> str:
    return one_line(text).replace(",", r"\1")


def write_samples(path: Path, signal: Signal) -> None:
    with atomic(path) as temporary, temporary.open("wb") as stream:
        for start in range(0, signal.data.shape[1], 2**14):
            stream.write(np.ascontiguousarray(signal.data[:, start : start + 2**14].T, "<f4").data)


def header_text(path: Path, signal: Signal, units: Sequence[str]) -> str:
    lines = [
        "Brain Vision Data Exchange Header File Version 1.0",
        "",
        "[Common Infos]",
        "Codepage=UTF-8",
        f"DataFile={path.with_suffix('.eeg').name}",
        f"MarkerFile={path.with_suffix('.vmrk').name}",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(units)}",
        f"DataPoints={signal.data.shape[1]}",
        f"SamplingInterval={1e6 / signal.sfreq:.17g}",
        "",
        "[Binary Infos]",
        "BinaryFormat=IEEE_FLOAT_32",
        "",
        "[Channel Infos]",
    ]
    for number, (name, unit) in enumerate(zip(signal.channels.names, units, strict=True), 1):
        # Readers know the micro sign, but not the Greek letter.
        lines.append(f"Ch{number}={_field(name)},,1,{_field(unit).replace(chr(0x3BC), 'µ')}")
    return "\n".join(lines) + "\n"


def marker_text(path: Path, signal: Signal, events: Sequence[Event], start: datetime | None) -> str:
    """The events' labels are ``Type/Description``; those outside the recording are left out."""
    date = f",{start.year:04}{start:%m%d%H%M%S%f}" if start else ""
    entries = [f"{NEW_SEGMENT},,1,1,0{date}"]
    n_samples = signal.data.shape[1]
    for event in sorted(events, key=lambda event: event.onset_s):
        end_s = event.onset_s + event.duration_s
        if end_s < -0.5 / signal.sfreq or event.onset_s > signal.duration_s:
            continue
        first = min(max(round(event.onset_s * signal.sfreq), 0), n_samples - 1)
        size = max(round(min(end_s, signal.duration_s) * signal.sfreq) - first, 1)
        kind, _, text = event.label.partition("/")
        entries.append(f"{_field(kind)},{_field(text)},{first + 1},{size},0")
    lines = [
        "Brain Vision Data Exchange Marker File, Version 1.0",
        "",
        "[Common Infos]",
        "Codepage=UTF-8",
        f"DataFile={path.with_suffix('.eeg').name}",
        "",
        "[Marker Infos]",
        *(f"Mk{number}={entry}" for number, entry in enumerate(entries, 1)),
    ]
    return "\n".join(lines) + "\n"
