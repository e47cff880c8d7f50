"""EDF, EDF+ and BDF (Kemp et al. 1992; Kemp and Olivan 2003)."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.events import Event
from bids_eegfmri.common.records import Notice
from bids_eegfmri.dataset import limits
from bids_eegfmri.dataset.files import reading, require_file
from bids_eegfmri.dataset.formats.eeg_file import COPY_AGAIN, EegFile, check_size, read_into
from bids_eegfmri.dataset.tables import decode, parse_number

_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "filters": 80,
    "samples per record": 8,
}
_ANNOTATION = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)")


@dataclass(frozen=True)
class _RecordReader:
    """Blocks of the data records. ``columns`` is where each channel's bytes begin in a record."""

    path: Path
    offset: int
    record_bytes: int
    width: int
    columns: np.ndarray
    counts: np.ndarray
    gains: np.ndarray
    zeros: np.ndarray

    def __call__(self, start: int, stop: int, picks: Sequence[int] | None) -> np.ndarray:
        channels = range(len(self.counts)) if picks is None else picks
        length = int(self.counts.max())
        block = np.empty((len(channels), stop - start), np.float32)
        step, end = max(2**22 // self.record_bytes, 1), -(-stop // length)
        for first in range(start // length, end, step):
            records = np.empty((min(step, end - first), self.record_bytes), np.uint8)
            read_into(self.path, self.offset + first * self.record_bytes, records)
            origin = first * length
            low, high = max(start, origin), min(stop, origin + len(records) * length)
            for row, channel in zip(block, channels, strict=True):
                values = self._digital(records, channel, length)[low - origin : high - origin]
                row[low - start : high - start] = values * self.gains[channel] + self.zeros[channel]
        return block

    def _digital(self, records: np.ndarray, channel: int, length: int) -> np.ndarray:
        column, count = self.columns[channel], self.counts[channel]
        stored = records[:, column : column + count * self.width]
        if self.width == 2:
            values = stored.view("<i2")
        else:
            padded = np.zeros((len(records), count, 4), np.uint8)
            padded[..., 1:] = stored.reshape(len(records), count, 3)
            values = padded.view("<i4")[..., 0] >> 8
        # Holding a slower channel's samples keeps trigger codes, and is the same in any block.
        return (
            values if count == length else values[:, np.arange(length) * count // length]
        ).ravel()


def member_files(path: Path) -> list[Path]:
    return [path]


def open_file(path: Path) -> EegFile:
    size = require_file(path)
    main, fields = _read_header(path)
    width = 3 if main[0] == 0xFF else 2
    labels = [_text(label) for label in fields["label"]]
    is_text = np.array([label in ("EDF Annotations", "BDF Annotations") for label in labels])
    signals = np.flatnonzero(~is_text)

    def column(name: str, rows: Sequence[int] | np.ndarray = signals) -> np.ndarray:
        return np.array([_number(fields[name][row], name, path) for row in rows])

    counts = column("samples per record", range(len(labels))).astype(np.int64)
    record_s = _number(main[244:252], "record duration", path)
    if not len(signals) or record_s <= 0 or counts.min() < 1:
        raise BadDataError("The header describes no signal", COPY_AGAIN, path)
    length = int(counts[signals].max())
    sfreq = round(length / record_s, 9)
    stated = int(_number(main[236:244], "number of records", path))
    check_size(len(signals), sfreq, max(stated, 1) * length, path)
    edges = np.concatenate([[0], np.cumsum(counts)]) * width
    offset, record_bytes = 256 * (len(labels) + 1), int(edges[-1])
    n_records = max(size - offset, 0) // record_bytes
    if n_records < max(stated, 1):
        raise BadDataError(
            f"The file is truncated: it has {n_records:,} of the header's {max(stated, 1):,} "
            "records",
            COPY_AGAIN,
            path,
        )
    notices = []
    if n_records != stated:
        text = f"The header counts {stated:,} records; all {n_records:,} in the file were read."
        notices.append(Notice("warning", text))
    check_size(len(signals), sfreq, n_records * length, path)

    names = [labels[row] for row in signals]
    units = [_text(fields["unit"][row]) for row in signals]
    digital = np.column_stack([column("digital minimum"), column("digital maximum")])
    physical = np.column_stack([column("physical minimum"), column("physical maximum")])
    for row, name in enumerate(names):
        if width == 3 and name.lower() == "status":
            physical[row], units[row] = digital[row], "n/a"
        elif np.ptp(digital[row]) == 0 or np.ptp(physical[row]) == 0:
            notices.append(Notice("warning", f"{name} has no calibration; it was read unscaled."))
            physical[row] = digital[row] = -(2 ** (8 * width - 1)), 2 ** (8 * width - 1) - 1
    gains = np.diff(physical)[:, 0] / np.diff(digital)[:, 0]
    zeros = physical[:, 0] - digital[:, 0] * gains
    if slower := [labels[row] for row in signals if counts[row] < length]:
        text = f"Slower channels ({', '.join(slower)}) were brought to {sfreq:g} Hz by repetition."
        notices.append(Notice("info", text))

    places = [
        (offset + int(edges[row]), int(counts[row]) * width) for row in np.flatnonzero(is_text)
    ]
    events, record_times_s = _read_annotations(path, places, record_bytes, n_records)
    first_s = record_times_s[0] if record_times_s else 0.0
    gaps = main[192:197] in (b"EDF+D", b"BDF+D") and len(record_times_s) == n_records
    events, breaks_s = _close_gaps(events, record_times_s if gaps else [first_s], record_s, sfreq)
    return EegFile(
        "BDF" if width == 3 else "EDF",
        path,
        names,
        units,
        [""] * len(names),
        sfreq,
        n_records * length,
        _RecordReader(
            path, offset, record_bytes, width, edges[signals], counts[signals], gains, zeros
        ),
        events,
        breaks_s=breaks_s,
        start=_start(main, first_s),
        value_range=_amplifier_range(np.sort(physical)),
        may_hold_nan=False,
        length_is_stated=stated > 0,
        notices=notices,
    )


def _amplifier_range(physical: np.ndarray) -> np.ndarray:
    """NaN for a range that is lopsided or a channel's own: it was fitted to the data on export."""
    symmetric = np.abs(physical.sum(axis=1)) < 1e-3 * physical[:, 1]
    shared = np.equal.outer(physical[:, 1], physical[:, 1]).sum(axis=1) > 1
    return np.where((symmetric & shared)[:, None], physical, np.nan)


def _text(field: bytes) -> str:
    return decode(field.split(b"\0")[0]).strip()


def _number(field: bytes, name: str, path: Path) -> float:
    value = parse_number(_text(field))
    if value is None:
        raise BadDataError(f"This is not a valid EDF or BDF header ({name})", COPY_AGAIN, path)
    return value


def _read_header(path: Path) -> tuple[bytes, dict[str, list[bytes]]]:
    with reading(path), path.open("rb") as stream:
        main = stream.read(256)
        n_signals = int(_number(main[252:256], "number of signals", path))
        limits.check_limit(n_signals, limits.MAX_CHANNELS, "channels", path)
        return main, {
            name: [stream.read(size) for _ in range(n_signals)]
            for name, size in _SIGNAL_FIELDS.items()
        }


def _start(main: bytes, first_s: float) -> datetime | None:
    with suppress(ValueError, OverflowError):
        day, month, year, hour, minute, second = map(int, re.findall(rb"\d\d", main[168:184]))
        year += 2000 if year < 85 else 1900
        return datetime(year, month, day, hour, minute, second) + timedelta(seconds=first_s)
    return None


def _read_annotations(
    path: Path, places: list[tuple[int, int]], record_bytes: int, n_records: int
) -> tuple[list[Event], list[float]]:
    """Annotations and the start of each record, in seconds from the header's start time."""
    events, record_times_s = [], []
    with reading(path), path.open("rb", buffering=0) as stream:
        for record in range(n_records if places else 0):
            for signal, (offset, size) in enumerate(places):
                stream.seek(offset + record * record_bytes)
                lists = _ANNOTATION.findall(stream.read(size))
                if signal == 0 and lists and lists[0][2].startswith(b"\x14"):
                    record_times_s.append(float(lists[0][0]))
                events += [
                    Event(float(onset), float(duration or 0), decode(text))
                    for onset, duration, texts in lists
                    for text in texts.split(b"\x14")
                    if text
                ]
            limits.check_limit(len(events), limits.MAX_TABLE_ROWS, "annotations", path)
    return events, record_times_s


def _close_gaps(
    events: list[Event], record_times_s: list[float], record_s: float, sfreq: float
) -> tuple[list[Event], list[float]]:
    """Events on the clock of the stored samples, which stands still in a pause; and the pauses."""
    times = np.array(record_times_s)
    resumes = np.flatnonzero(np.abs(np.diff(times) - record_s) > 0.5 / sfreq) + 1
    firsts = np.concatenate([[0], resumes])
    ends = np.append(resumes * record_s, np.inf)
    moved = []
    for event in events:
        part = max(int(np.searchsorted(times[firsts], event.onset_s, "right")) - 1, 0)
        onset_s = min(event.onset_s - times[firsts[part]] + firsts[part] * record_s, ends[part])
        moved.append(Event(float(onset_s), event.duration_s, event.label))
    return moved, (resumes * record_s).tolist()
