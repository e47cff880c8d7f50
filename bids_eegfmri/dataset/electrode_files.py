"""The anatomical images and templates that locate electrodes, and the positions found."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.dataset.files import reading, require_file
from bids_eegfmri.dataset.images import load_image
from bids_eegfmri.dataset.model import SourceFile
from bids_eegfmri.dataset.report_files import session_stem
from bids_eegfmri.dataset.tables import parse_number, read_table, unquote
from bids_eegfmri.dataset.writing import derivative_path, source_uri, write_json, write_table

_MM_PER_UNIT = {"meter": 1000.0, "micron": 0.001}


def read_anatomy(source: SourceFile) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The voxels, their affine in millimetres, and why its left and right are unknown, if so."""
    image = load_image(source.path, 3)
    with reading(source.path):
        data = np.asarray(image.dataobj)
    if data.dtype.kind == "f":
        data = data.astype(np.float32, copy=False)
    header, affine = image.header, image.affine.copy()
    affine[:3] *= _MM_PER_UNIT.get(header.get_xyzt_units()[0], 1.0)
    fault = None
    if not header["qform_code"] and not header["sform_code"]:
        fault = "its header gives no orientation (qform_code and sform_code are 0)"
    elif header["qform_code"] and header["pixdim"][0] * np.linalg.det(affine) < 0:
        fault = "its header's qform and sform disagree about left and right"
    return data, affine, fault


def read_template(path: Path) -> dict[str, np.ndarray]:
    """Positions by name, from a table with name, x, y and z or any file that MNE reads."""
    require_file(path)
    if path.suffix.lower() in (".tsv", ".csv"):
        rows = read_table(path, required=("name", "x", "y", "z"))
        names = [unquote(row["name"]) for row in rows]
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise BadDataError(f"The electrode {repeated} occurs twice", "Remove one.", path)
        points = np.array([[parse_number(row[axis]) for axis in "xyz"] for row in rows], float)
        return dict(zip(names, points, strict=True))

    import mne

    readers: dict[str, Any] = {
        ".fif": mne.channels.read_dig_fif,
        ".bvct": mne.channels.read_dig_captrak,
        ".xml": mne.channels.read_dig_egi,
    }
    try:
        with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
            montage = readers.get(path.suffix.lower(), mne.channels.read_custom_montage)(path)
            return mne.channels.transform_to_head(montage).get_positions()["ch_pos"]
    except Exception as error:  # MNE's readers have no common base for a malformed file
        raise BadDataError(
            f"This is not a readable electrode template ({error})",
            "Give a TSV file with the columns name, x, y and z.",
            path,
        ) from error


def write_electrodes(
    out_dir: Path,
    image: SourceFile,
    names: Sequence[str],
    positions_mm: np.ndarray,
    detected: np.ndarray,
    doubts: Sequence[str],
) -> list[Path]:
    """electrodes.tsv with its sidecar, and coordsystem.json."""
    space = image.suffix if image.suffix in ("T1w", "T2w") else "PDw"
    stem = f"{session_stem(image.subject, image.session)}_space-{space}"
    sources = {"Sources": [source_uri(image)]}
    columns: dict[str, Any] = {"name": names} | dict(
        zip("xyz", positions_mm.round(2).T, strict=True)
    )
    columns["status"] = ["detected" if seen else "estimated" for seen in detected]
    sidecar = {
        "Description": "Where each electrode touches the scalp, from an anatomical image.",
        "SpatialReference": source_uri(image),
        "status": {
            "Description": "How the position was obtained.",
            "Levels": {
                "detected": "The electrode was seen in the image.",
                "estimated": "The template, warped to the detected electrodes, puts it here.",
            },
        },
        "Warnings": list(doubts),
    }
    system = {
        "IntendedFor": source_uri(image),
        "EEGCoordinateSystem": "Other",
        "EEGCoordinateUnits": "mm",
        "EEGCoordinateSystemDescription": (
            f"The world frame of {image.path.name}, as its NIfTI affine gives it (scanner RAS): "
            "x to the right, y to the front, z up."
        ),
    }
    table_path, system_path = (
        derivative_path(out_dir, image, "eeg", tail, stem=stem)
        for tail in ("electrodes.tsv", "coordsystem.json")
    )
    return [
        *write_table(table_path, columns, sidecar | sources),
        write_json(system_path, system | sources),
    ]
