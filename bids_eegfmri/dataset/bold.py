"""BOLD series: which image stands for a scan, and its timing."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_eegfmri.common.errors import AppError, BadDataError
from bids_eegfmri.common.records import Notice
from bids_eegfmri.common.scans import BoldTiming
from bids_eegfmri.dataset.images import load_header
from bids_eegfmri.dataset.index import Entry, listing
from bids_eegfmri.dataset.sidecars import lookup, read_metadata
from bids_eegfmri.dataset.tables import parse_number

# Images that differ only in these come from one scan.
_VARIANTS = ("echo", "part", "rec")
_BEST_ECHO_S = 0.030
_SECONDS = {"msec": 1e-3, "usec": 1e-6}
_TR_RANGE_S = (0.02, 120.0)


def group_scans(entries: Sequence[Entry]) -> list[list[Entry]]:
    scans: dict[tuple[tuple[str, str], ...], list[Entry]] = {}
    for entry in entries:
        key = tuple(item for item in entry.entities.items() if item[0] not in _VARIANTS)
        scans.setdefault(key, []).append(entry)
    return list(scans.values())


def is_magnitude(entry: Entry) -> bool:
    return entry.entities.get("part", "mag") == "mag" and entry.entities.get("rec") != "phase"


def choose_image(root: Path, images: Sequence[Entry]) -> tuple[Entry, list[Notice]]:
    """The scan's plain magnitude image, at the echo with the usual BOLD contrast."""
    if len(images) == 1:
        return images[0], []

    def rank(entry: Entry) -> tuple[bool, bool, bool, float]:
        try:
            echo_s = parse_number(lookup(read_metadata(root, entry.path)[0], "EchoTime"))
        except AppError:
            echo_s = None
        distance = abs(echo_s - _BEST_ECHO_S) if echo_s else np.inf
        return not is_magnitude(entry), not entry.passes_filter, "rec" in entry.entities, distance

    chosen = min(images, key=rank)
    text = (
        f"{chosen.stem} stands for its scan (the magnitude image with the echo time nearest to "
        f"30 ms, or as --bids-filter-file says); not used: "
        f"{listing(entry.stem for entry in images if entry is not chosen)}."
    )
    return chosen, [Notice("info", text)]


def read_timing(entry: Entry, metadata: dict[str, Any], notices: list[Notice]) -> BoldTiming:
    """Timing from the image's header and its sidecar; slice times are in the sidecar's order."""
    image = load_header(entry.path, 4)
    slices = _numbers(lookup(metadata, "SliceTiming"))
    tr_s = _repetition_time(image.header, metadata, slices, entry.path, notices)
    if slices is not None and 10 * tr_s < slices.max() < 1000 * tr_s:
        notices.append(Notice("warning", f"{entry.stem}: SliceTiming was read as milliseconds."))
        slices = slices / 1000
    if slices is not None and not 0 <= slices.min() <= slices.max() <= tr_s:
        slices = None
    if slices is None and lookup(metadata, "SliceTiming") not in (None, [], "n/a"):
        text = f"{entry.stem}: SliceTiming is ignored, as it is no list of times within the TR."
        notices.append(Notice("warning", text))
    discarded = [
        int(count)
        for who in ("Scanner", "User")
        if (count := parse_number(lookup(metadata, f"NumberOfVolumesDiscardedBy{who}"))) is not None
        and count >= 0
    ]
    return BoldTiming(
        entry.stem,
        tr_s,
        int(image.shape[3]),
        None if slices is None else tuple(slices.tolist()),
        sum(discarded) if discarded else None,
    )


def _numbers(values: Any) -> np.ndarray | None:
    numbers = [parse_number(value) for value in values] if isinstance(values, list) else []
    return np.array(numbers) if numbers and None not in numbers else None


def _repetition_time(
    header: Any,
    metadata: dict[str, Any],
    slices: np.ndarray | None,
    path: Path,
    notices: list[Notice],
) -> float:
    low, high = _TR_RANGE_S
    stated = parse_number(lookup(metadata, "RepetitionTime"))
    onsets = _numbers(lookup(metadata, "VolumeTiming"))
    if stated is None and onsets is not None and len(onsets) > 1:
        if np.ptp(np.diff(onsets)) > 1e-3:
            raise BadDataError(
                "VolumeTiming is irregular, and only a constant TR can be modelled",
                "Leave this series out with --bids-filter-file.",
                path,
            )
        stated = float(np.diff(onsets).mean())
    unit = header.get_xyzt_units()[1] if int(header["xyzt_units"]) & 7 < 4 else "unknown"
    step = float(f"{header['pixdim'][4]:.7g}") * _SECONDS.get(unit, 1)
    if step > high:  # milliseconds, labelled as seconds
        step /= 1000
    sidecar_s = stated if stated is not None and low <= stated <= high else None
    # Writers that know no TR leave a step of 1 without a unit.
    header_s = step if low <= step <= high and (unit != "unknown" or step != 1) else None
    if header_s is None and sidecar_s is None:
        raise BadDataError(
            f"Neither its header ({step:g}) nor its sidecar ({stated or 'none'}) gives a TR of "
            f"{low:g} to {high:g} s",
            "Set RepetitionTime, in seconds, in its JSON sidecar.",
            path,
        )
    if sidecar_s is not None and (header_s is None or abs(header_s - sidecar_s) <= 1e-3):
        return sidecar_s
    assert header_s is not None
    text = f"{path.name}: the header's TR is {header_s:g} s and the sidecar's "
    text += "is missing" if stated is None else f"{stated:g} s"
    if sidecar_s is not None and slices is not None and header_s < slices.max() < sidecar_s:
        text += "; the sidecar's is used, because the slices do not fit into the header's."
        notices.append(Notice("warning", text))
        return sidecar_s
    notices.append(Notice("warning", f"{text}; the header's is used. Correct the wrong one."))
    return header_s
