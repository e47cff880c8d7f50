"""BrainVision headers, markers and data."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.events import Event
from bids_eegfmri.common.records import Notice
from bids_eegfmri.dataset import limits
from bids_eegfmri.dataset.files import require_file
from bids_eegfmri.dataset.formats.eeg_file import (
    COPY_AGAIN,
    BinaryReader,
    BlockReader,
    EegFile,
    check_size,
    find_member,
)
from bids_eegfmri.dataset.tables import parse_number, read_text

NEW_SEGMENT = "New Segment"
DATE_FORMAT = "%Y%m%d%H%M%S%f"
_DTYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}


@dataclass(frozen=True)
class _Header:
    """``options`` has the entries of all sections but ``channels``, with keys in lower case."""

    path: Path
    options: dict[str, str]
    channels: dict[str, str]

    def fault(self, cause: str) -> BadDataError:
        return BadDataError(cause, "Correct the header, or export the recording again.", self.path)

    def number(self, key: str, default: float | None = None) -> float:
        value = parse_number(self.options.get(key.lower(), default))
        if value is None or value < 0:
            raise self.fault(f"{key} is missing or not a positive number")
        return value

    def choice(self, key: str, *allowed: str) -> str:
        """The first of ``allowed`` is the format's default."""
        value = self.options.get(key.lower(), allowed[0]).upper()
        if value not in allowed:
            raise self.fault(f"{key} is {value}, and only {' or '.join(allowed)} can be read")
        return value

    def members(self, notices: list[Notice]) -> tuple[Path, Path]:
        return (
            find_member(self.path, self.options.get("datafile", ""), ".eeg", notices),
            find_member(self.path, self.options.get("markerfile", ""), ".vmrk", notices),
        )


def _read_header(path: Path) -> _Header:
    require_file(path)
    header, section = _Header(path, {}, {}), ""
    for line in read_text(path).split("\n"):
        key, equals, value = line.strip().partition("=")
        if key.startswith("["):
            section = key.lower()
        elif equals and section == "[channel infos]":
            header.channels[key.strip().lower()] = value
        elif equals and section in ("[common infos]", "[binary infos]"):
            header.options[key.strip().lower()] = value.strip()
    if not header.options:
        raise BadDataError("This is not a BrainVision header", COPY_AGAIN, path)
    return header


def member_files(path: Path) -> list[Path]:
    return [path, *filter(os.path.lexists, _read_header(path).members([]))]


def open_file(path: Path) -> EegFile:
    header = _read_header(path)
    header.choice("DataType", "TIMEDOMAIN")
    header.choice("SegmentationType", "NOTSEGMENTED")
    n_channels = int(header.number("NumberOfChannels"))
    interval_us = header.number("SamplingInterval")
    sfreq = 1e6 / interval_us if interval_us else 0.0
    stated_samples = int(header.number("DataPoints", 0))
    check_size(n_channels, sfreq, stated_samples or 1, path)
    names, gains, units = _read_channels(header, n_channels)
    notices: list[Notice] = []
    data_path, marker_path = header.members(notices)

    read: BlockReader
    value_range = None
    if header.choice("DataFormat", "BINARY", "ASCII") == "ASCII":
        read, n_samples = _open_ascii(path, data_path)
    else:
        read = _open_binary(header, data_path, gains, stated_samples, notices)
        n_samples = read.n_samples
        if read.dtype.kind != "f":
            extremes = np.iinfo(read.dtype)
            value_range = np.sort(np.outer(gains, [extremes.min, extremes.max]))
    if n_samples < stated_samples:
        raise BadDataError(
            f"The file is truncated: it has {n_samples:,} of the header's {stated_samples:,} "
            "samples",
            COPY_AGAIN,
            data_path,
        )
    check_size(n_channels, sfreq, n_samples, data_path)

    events: list[Event] = []
    start = None
    if os.path.lexists(marker_path):
        events, start = read_markers(marker_path, sfreq)
        if not marker_path.stat().st_size:
            notices.append(Notice("warning", f"The marker file {marker_path.name} is empty."))
    elif header.options.get("markerfile"):
        notices.append(Notice("warning", f"The marker file {marker_path.name} is missing."))
    return EegFile(
        "BrainVision",
        data_path,
        names,
        units,
        [""] * n_channels,
        sfreq,
        n_samples,
        read,
        events,
        breaks_s=[event.onset_s for event in events if event.label.startswith(NEW_SEGMENT)],
        start=start,
        value_range=value_range,
        may_hold_nan=value_range is None,
        length_is_stated=bool(stated_samples),
        notices=notices,
    )


def _read_channels(header: _Header, n_channels: int) -> tuple[list[str], np.ndarray, list[str]]:
    entries = {key: value for key, value in header.channels.items() if re.fullmatch(r"ch\d+", key)}
    if set(entries) != {f"ch{number + 1}" for number in range(n_channels)}:
        raise header.fault(
            f"NumberOfChannels is {n_channels}, but [Channel Infos] does not list exactly Ch1 to "
            f"Ch{n_channels}"
        )
    names, gains, units = [], [], []
    for number in range(1, n_channels + 1):
        name, _, resolution, unit = [*entries[f"ch{number}"].split(","), "", "", ""][:4]
        gain = parse_number(resolution.strip() or 1)
        # A decimal comma would put the resolution's digits where the unit belongs.
        if not gain or unit.strip().isdigit() and unit.strip() != "1":
            raise header.fault(f"Ch{number} has no valid resolution ({entries[f'ch{number}']})")
        names.append(name.replace(r"\1", ","))
        gains.append(gain)
        units.append(unit.strip() or "µV")
    return names, np.array(gains), units


def _open_binary(
    header: _Header, path: Path, gains: np.ndarray, stated_samples: int, notices: list[Notice]
) -> BinaryReader:
    code = _DTYPES[header.choice("BinaryFormat", *_DTYPES)]
    # The format defines the byte order flag for integers only.
    big_endian = header.choice("UseBigEndianOrder", "NO", "YES") == "YES" and code != "f4"
    dtype = np.dtype((">" if big_endian else "<") + code)
    multiplexed = header.choice("DataOrientation", "MULTIPLEXED", "VECTORIZED") == "MULTIPLEXED"
    offset = int(header.number("DataOffset", 0))
    size = require_file(path) - offset - int(header.number("TrailerSize", 0))
    n_samples, rest = divmod(size, len(gains) * dtype.itemsize)
    if rest and not stated_samples:
        raise BadDataError(
            f"The file is truncated: its {size:,} bytes are no whole number of samples of "
            f"{len(gains)} channels",
            COPY_AGAIN,
            path,
        )
    if n_samples > stated_samples > 0:
        text = f"{path.name} has {n_samples:,} samples; the header's {stated_samples:,} were read."
        notices.append(Notice("warning", text))
        n_samples = stated_samples
    return BinaryReader(path, dtype, gains, n_samples, multiplexed, offset)


def _open_ascii(path: Path, data_path: Path) -> tuple[BlockReader, int]:
    import mne

    require_file(data_path)
    try:
        overrides = {"data_fname": data_path.absolute(), "marker_fname": False}
        raw = mne.io.read_raw_brainvision(path, overrides=overrides, verbose="error")
    except Exception as error:  # MNE has no common base for what a bad file raises
        raise BadDataError(str(error), "Export it in binary format.", path) from error
    to_si = np.array([[channel["range"]] for channel in raw.info["chs"]])

    def read(start: int, stop: int, picks: Sequence[int] | None) -> np.ndarray:
        try:
            block = raw.get_data(picks="all", start=start, stop=stop) / to_si
        except (ValueError, RuntimeError) as error:
            raise BadDataError(f"A line is damaged ({error})", COPY_AGAIN, data_path) from error
        return block[slice(None) if picks is None else list(picks)].astype(np.float32)

    return read, int(raw.n_times)


def read_markers(path: Path, sfreq: float) -> tuple[list[Event], datetime | None]:
    """Markers labelled ``Type/Description``, as in MNE, and the time of the first sample."""
    entries = re.findall(r"^ *(Mk\d+) *=(.*)", read_text(path), re.MULTILINE | re.IGNORECASE)
    limits.check_limit(len(entries), limits.MAX_TABLE_ROWS, "markers", path)
    events, start = [], None
    for key, entry in entries:
        kind, text, position, size, _, date = [*entry.split(","), *[""] * 5][:6]
        sample = parse_number(position)
        if sample is None:
            raise BadDataError(
                f"The marker {key}={entry} has no position",
                r"Correct that line (a comma in a description is written \1), or delete it.",
                path,
            )
        if kind == NEW_SEGMENT and sample <= 1:
            with suppress(ValueError):
                start = datetime.strptime(date.strip(), DATE_FORMAT)
            continue
        # Positions count from 1, and a size of 1 is how the format writes an instant.
        length = parse_number(size) or 0
        label = f"{kind}/{text}".replace(r"\1", ",")
        events.append(Event((sample - 1) / sfreq, length / sfreq if length > 1 else 0.0, label))
    return events, start
