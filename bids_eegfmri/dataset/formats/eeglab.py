"""EEGLAB datasets, with the samples in an .fdt file or inside the .set file."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.events import Event
from bids_eegfmri.common.records import Notice
from bids_eegfmri.dataset.files import require_file
from bids_eegfmri.dataset.formats.eeg_file import (
    COPY_AGAIN,
    BinaryReader,
    BlockReader,
    EegFile,
    check_size,
    find_member,
)

_FIELDS = ["EEG", "nbchan", "pnts", "srate", "trials", "chanlocs", "event", "data"]


def member_files(path: Path) -> list[Path]:
    """Found without opening the .set file, which may hold all the samples."""
    require_file(path)
    if os.path.lexists(path.with_suffix(".fdt")):
        return [path, path.with_suffix(".fdt")]
    strays = [
        file for file in path.parent.glob("[!.]*.fdt") if not file.with_suffix(".set").exists()
    ]
    return [path, *sorted(strays)]


def open_file(path: Path) -> EegFile:
    eeg = _load(path)
    n_channels, n_samples, sfreq = (_number(eeg.get(key)) for key in ("nbchan", "pnts", "srate"))
    check_size(n_channels, sfreq, n_samples, path)
    if _number(eeg.get("trials")) > 1:
        raise BadDataError("The data are cut into epochs", "Use the continuous recording.", path)
    shape = int(n_channels), int(n_samples)
    notices: list[Notice] = []
    channels = _rows(eeg.get("chanlocs")) or [{}] * shape[0]
    if len(channels) != shape[0]:
        raise BadDataError(f"It names {len(channels)} of {shape[0]} channels", COPY_AGAIN, path)
    events = [
        Event(
            (latency - 1) / sfreq,  # latencies count from 1
            max(float(np.nan_to_num(_number(event.get("duration")))), 0) / sfreq,
            _text(event.get("type")) or "n/a",
        )
        for event in _rows(eeg.get("event"))
        if np.isfinite(latency := _number(event.get("latency")))
    ]
    # A boundary lies between two samples, and its duration is that of the data cut out there.
    breaks_s = [np.ceil(e.onset_s * sfreq - 1e-6) / sfreq for e in events if e.label == "boundary"]
    return EegFile(
        "EEGLAB",
        path,
        [_text(channel.get("labels")) for channel in channels],
        [""] * shape[0],
        [_text(channel.get("type")) for channel in channels],
        sfreq,
        shape[1],
        _open_samples(path, eeg.get("data"), shape, notices),
        [Event(e.onset_s, 0.0, e.label) if e.label == "boundary" else e for e in events],
        breaks_s=[float(time) for time in breaks_s],
        notices=notices,
    )


def _load(path: Path) -> dict[str, Any]:
    from pymatreader import read_mat

    require_file(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            content = read_mat(path, variable_names=_FIELDS)
    except Exception as error:  # SciPy and h5py raise all kinds for a damaged file
        raise BadDataError(
            f"The file is truncated or not an EEGLAB dataset ({error})", COPY_AGAIN, path
        ) from error
    return content["EEG"] if isinstance(content.get("EEG"), dict) else content


def _open_samples(
    path: Path, data: Any, shape: tuple[int, int], notices: list[Notice]
) -> BlockReader:
    if isinstance(data, str):
        data_path = find_member(path, data, ".fdt", notices)
        size, needed = require_file(data_path), 4 * shape[0] * shape[1]
        if size != needed:
            raise BadDataError(
                f"The file is {'truncated' if size < needed else 'too long'}: it has {size:,} "
                f"bytes, and {path.name} describes {needed:,}",
                COPY_AGAIN,
                data_path,
            )
        multiplexed = data_path.suffix.lower() != ".dat"
        return BinaryReader(data_path, np.dtype("<f4"), np.ones(shape[0]), shape[1], multiplexed)
    samples = np.atleast_2d(data)
    if samples.shape != shape or samples.dtype.kind not in "iuf":
        raise BadDataError(f"The data are not {shape[0]} x {shape[1]} numbers", COPY_AGAIN, path)

    def read(start: int, stop: int, picks: Sequence[int] | None) -> np.ndarray:
        return samples[slice(None) if picks is None else list(picks), start:stop].astype(np.float32)

    return read


def _rows(struct: Any) -> list[dict[str, Any]]:
    """A MATLAB struct array, which arrives as lists of fields unless it has one element."""
    if isinstance(struct, list):
        return [row for row in struct if isinstance(row, dict)]
    if not isinstance(struct, dict) or not struct:
        return []
    if not all(isinstance(field, list) for field in struct.values()):
        return [struct]
    return [dict(zip(struct, row, strict=True)) for row in zip(*struct.values(), strict=False)]


def _number(value: Any) -> float:
    array = np.asarray(value)
    return float(array.item()) if array.size == 1 and array.dtype.kind in "iuf" else np.nan


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{_number(value):.12g}" if np.isfinite(_number(value)) else ""
