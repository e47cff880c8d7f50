"""BrainVision, EDF and EEGLAB files, written block by block.

The libraries for these formats want a whole recording in memory.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_eegfmri.common.events import Event

# Gives the path for an extension, such as ".vhdr".
PathFor = Callable[[str], Path]


@dataclass(frozen=True)
class Stream:
    """``blocks`` are (channels, samples) in microvolts. ``step_uv`` is set if they fit 16 bits."""

    names: Sequence[str]
    sfreq: float
    n_samples: int
    blocks: Iterable[np.ndarray]
    markers: Sequence[Event] = ()
    step_uv: float | None = None


def _counts(block: np.ndarray, step_uv: float) -> np.ndarray:
    return np.clip(np.rint(block / step_uv), -32768, 32767).astype("<i2")


def _write_multiplexed(path: Path, blocks: Iterable[np.ndarray], step_uv: float | None) -> None:
    with path.open("wb") as file:
        for block in blocks:
            stored = block.astype("<f4") if step_uv is None else _counts(block, step_uv)
            file.write(stored.T.tobytes())


def write_brainvision(path_for: PathFor, stream: Stream) -> None:
    data, marks = path_for(".eeg"), path_for(".vmrk")
    _write_multiplexed(data, stream.blocks, stream.step_uv)
    common = ["", "[Common Infos]", "Codepage=UTF-8", f"DataFile={data.name}"]
    header = [
        "Brain Vision Data Exchange Header File Version 1.0",
        *common,
        f"MarkerFile={marks.name}",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(stream.names)}",
        f"SamplingInterval={1e6 / stream.sfreq:.15g}",
        "",
        "[Binary Infos]",
        f"BinaryFormat={'IEEE_FLOAT_32' if stream.step_uv is None else 'INT_16'}",
        "",
        "[Channel Infos]",
        *(f"Ch{i}={name},,{stream.step_uv or 1:g},µV" for i, name in enumerate(stream.names, 1)),
    ]
    lines = ["Brain Vision Data Exchange Marker File, Version 1.0", *common, "", "[Marker Infos]"]
    lines.append("Mk1=New Segment,,1,1,0")
    for number, marker in enumerate(stream.markers, 2):
        kind, _, text = marker.label.rpartition("/")
        position = round(marker.onset_s * stream.sfreq) + 1
        lines.append(f"Mk{number}={kind or 'Comment'},{text},{position},1,0")
    marks.write_text("\n".join(lines) + "\n", encoding="utf-8")
    path_for(".vhdr").write_text("\n".join(header) + "\n", encoding="utf-8")


def write_edf(path_for: PathFor, stream: Stream) -> None:
    """Plain EDF in records of one second, which has no markers; blocks hold whole seconds."""
    count, rate, step_uv = len(stream.names), round(stream.sfreq), stream.step_uv or 0.5
    cells: list[tuple[object, int]] = [
        (0, 8), ("X X X X", 80), ("Startdate X X X X", 80), ("01.01.85", 8), ("00.00.00", 8),
        (256 * (count + 1), 8), ("", 44), (stream.n_samples // rate, 8), (1, 8), (count, 4),
        *((name, 16) for name in stream.names),
    ]  # fmt: skip
    for cell in (
        ("", 80), ("uV", 8), (f"{-32768 * step_uv:g}", 8), (f"{32767 * step_uv:g}", 8),
        (-32768, 8), (32767, 8), ("", 80), (rate, 8), ("", 32),
    ):  # fmt: skip
        cells += [cell] * count
    with path_for(".edf").open("wb") as file:
        file.write("".join(str(value).ljust(width) for value, width in cells).encode("ascii"))
        for block in stream.blocks:
            file.write(_counts(block, step_uv).reshape(count, -1, rate).swapaxes(0, 1).tobytes())


def write_eeglab(path_for: PathFor, stream: Stream) -> None:
    from scipy.io import savemat

    data = path_for(".fdt")
    _write_multiplexed(data, stream.blocks, None)
    events = [(m.label, round(m.onset_s * stream.sfreq) + 1.0, 0.0) for m in stream.markers]
    content = {
        "setname": data.stem,
        "data": data.name,
        "nbchan": float(len(stream.names)),
        "pnts": float(stream.n_samples),
        "trials": 1.0,
        "srate": stream.sfreq,
        "xmin": 0.0,
        "xmax": (stream.n_samples - 1) / stream.sfreq,
        "ref": "common",
        "chanlocs": np.array([(name,) for name in stream.names], dtype=[("labels", object)]),
        "event": np.array(events, [("type", object), ("latency", object), ("duration", object)]),
        **dict.fromkeys(("icawinv", "icasphere", "icaweights"), np.zeros((0, 0))),
    }
    with path_for(".set").open("wb") as file:
        savemat(file, {"EEG": content})
        # The header's text holds the time of writing, which would make equal runs differ.
        file.seek(0)
        file.write(b"MATLAB 5.0 MAT-file".ljust(116))


WRITERS = {"brainvision": write_brainvision, "edf": write_edf, "eeglab": write_eeglab}
