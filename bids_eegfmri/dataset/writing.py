"""The derivative dataset: names, atomic files, and the checks on the output folder."""

import errno
import json
import math
import os
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

import bids_eegfmri
from bids_eegfmri.common.errors import AppError, CannotCreateError, InputOutputError
from bids_eegfmri.dataset.model import SourceFile
from bids_eegfmri.dataset.tables import read_json, read_text

FORMAT_VERSION = 1
APP_NAME = "bids-eegfmri"
BIDS_VERSION = "1.10.0"

_PARTIAL = ".partial-"
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_REFUSED = (
    errno.EACCES,
    errno.EPERM,
    errno.EROFS,
    errno.EEXIST,
    errno.ENOTDIR,
    errno.EISDIR,
    errno.ENAMETOOLONG,
)
# What BIDS has no name for.
_IGNORED = (
    "*.html",
    "logs",
    "group",
    "figures",
    "group_qc.*",
    "*_metrics.json",
    "*_timeseries.*",
    "*_xfm.json",
    "*_design.*",
    "*_statmap.*",
    "*_clusters.*",
    "*.edited-*",
)
_README = """\
This BIDS derivative dataset was written by bids-eegfmri, which cleans EEG recorded during fMRI.

Open sub-<label>.html first: it says whether a participant's results can be trusted, and which
methods were used. Onsets in eeg/ are seconds from the first sample of the source recording.
Each table's JSON sidecar describes its columns and names its sources. The settings used are in
logs/.
"""


def output_error(error: OSError, path: Path) -> AppError:
    """The fault that stands for a failure to write ``path``."""
    if error.errno in _DISK_FULL:
        return InputOutputError(
            f"The disk or your quota is full ({error.strerror})",
            "Free some space and run the same command again.",
            path,
        )
    if error.errno in _REFUSED:
        return CannotCreateError(
            f"It cannot be created ({error.strerror})",
            "Choose an output folder that you may write to.",
            path,
        )
    return InputOutputError(
        f"Writing failed ({error.strerror or error})",
        "Check the disk and its free space, and run the same command again.",
        path,
    )


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A hidden path beside ``path``, with its extension, which replaces it if all goes well."""
    path = Path(path)
    temporary = path.with_name(f"{_PARTIAL}{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        temporary.replace(path)
    except OSError as error:
        raise output_error(error, path) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def remove_partial_files(folder: Path) -> None:
    """Delete what killed processes left under a folder that no other process is writing to."""
    for path in Path(folder).rglob(f"{_PARTIAL}*"):
        with suppress(OSError):
            path.unlink()


def write_text(path: Path, text: str) -> Path:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace", newline="\n")
    return Path(path)


def write_json(path: Path, content: Any) -> Path:
    """NumPy values and paths are converted; NaN and infinity become null."""
    return write_text(path, json.dumps(_plain(content), indent=2, ensure_ascii=False) + "\n")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def one_line(text: str) -> str:
    """Text without tabs, line ends and other control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def format_cell(value: Any) -> str:
    """A TSV cell that every reader takes for one cell, and no spreadsheet for a formula."""
    if value is None:
        return "n/a"
    if isinstance(value, float | np.floating):
        digits = 7 if isinstance(value, np.float32) else 12
        return f"{value + 0.0:.{digits}g}" if math.isfinite(value) else "n/a"
    text = one_line(str(value)).strip() or "n/a"
    if re.match(r"=.|[-+@].*[(|!]", text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if text.startswith('"') else text


def sidecar_path(path: Path) -> Path:
    return path.with_name(path.name.removesuffix(".gz")).with_suffix(".json")


def table_text(columns: Mapping[str, Sequence[Any] | np.ndarray]) -> str:
    rows = [tuple(columns), *zip(*columns.values(), strict=True)]
    return "".join("\t".join(map(format_cell, row)) + "\n" for row in rows)


def write_table(
    path: Path, columns: Mapping[str, Sequence[Any] | np.ndarray], sidecar: Mapping[str, Any]
) -> list[Path]:
    """A TSV and its sidecar; None and NaN become ``n/a``."""
    text = table_text(columns)
    described = write_json(sidecar_path(Path(path)), sidecar)
    return [write_text(path, text), described]


def write_image(path: Path, image: Any, sidecar: Mapping[str, Any]) -> list[Path]:
    path = Path(path)
    described = write_json(sidecar_path(path), sidecar)
    with atomic(path) as temporary:
        image.to_filename(temporary)
    return [path, described]


def source_uri(source: SourceFile) -> str:
    return f"bids:raw:{source.path.relative_to(source.root).as_posix()}"


def derivative_path(
    out_dir: Path, source: SourceFile, datatype: str, tail: str, *, stem: str | None = None
) -> Path:
    """``sub-X/[ses-Y/]<datatype>/<stem>_<tail>``."""
    folder = Path(out_dir) / f"sub-{source.subject}"
    if source.session:
        folder /= f"ses-{source.session}"
    return folder / datatype / f"{stem or source.stem}_{tail}"


def figure_path(out_dir: Path, source: SourceFile, name: str, *, stem: str | None = None) -> Path:
    folder = Path(out_dir) / f"sub-{source.subject}" / "figures"
    return folder / f"{stem or source.stem}_desc-{name}.png"


def check_output(out_dir: Path, bids_dir: Path) -> None:
    """Refuse a folder in which our files would damage or mix with others. Writes nothing."""
    out, raw = Path(out_dir).resolve(), Path(bids_dir).resolve()
    remedy = f"Choose a new folder, such as {Path(bids_dir) / 'derivatives' / APP_NAME}."
    if out.is_relative_to(raw) and (out == raw or out.relative_to(raw).parts[0] != "derivatives"):
        raise CannotCreateError("This is the input dataset, or part of it", remedy, out_dir)
    try:
        # Listed before the description is looked for, which another process writes first.
        subjects = [path for path in out.glob("sub-*") if path.is_dir()]
        described = (out / "dataset_description.json").exists()
    except OSError as error:
        raise output_error(error, Path(out_dir)) from error
    if described:
        _check_description(out / "dataset_description.json", remedy)
    elif any(
        "_desc-" not in path.name
        for folder in subjects
        for pattern in ("sub-*_eeg.*", "sub-*_bold.nii*", "sub-*_T1w.nii*")
        for path in folder.rglob(pattern)
    ):
        raise CannotCreateError("This folder holds raw data", remedy, out_dir)


def _check_description(path: Path, remedy: str) -> None:
    try:
        description = read_json(path)
    except AppError as error:
        raise CannotCreateError(error.cause, remedy, path) from error
    if description.get("DatasetType") != "derivative":
        raise CannotCreateError("This folder is a raw BIDS dataset", remedy, path.parent)
    tools = description.get("GeneratedBy")
    tool = tools[0] if isinstance(tools, list) and tools and isinstance(tools[0], dict) else {}
    if tool.get("Name") != APP_NAME:
        raise CannotCreateError(
            f"This folder holds the outputs of {tool.get('Name', 'another tool')}",
            remedy,
            path.parent,
        )
    version = description.get("OutputFormatVersion", FORMAT_VERSION)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise CannotCreateError(
            f"This folder has output format {version}, and this version writes {FORMAT_VERSION}",
            f"Upgrade {APP_NAME}, or choose a new folder.",
            path.parent,
        )


def prepare_output(out_dir: Path, bids_dir: Path) -> None:
    """Make ``out_dir`` a derivative dataset, keeping what the user has added to its root files.

    Processes that do this at once write the same bytes atomically, so they need no lock.
    """
    check_output(out_dir, bids_dir)
    out_dir = Path(out_dir)
    path = out_dir / "dataset_description.json"
    description = read_json(path) if path.exists() else {"Name": f"{APP_NAME} outputs"}
    links = description.get("DatasetLinks")
    description |= {
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [
            {"Name": APP_NAME, "Version": bids_eegfmri.__version__},
            *description.get("GeneratedBy", [])[1:],
        ],
        "DatasetLinks": (links if isinstance(links, dict) else {})
        | {"raw": Path(bids_dir).resolve().as_uri()},
        "OutputFormatVersion": FORMAT_VERSION,
    }
    with suppress(AppError, KeyError):  # the source's events may carry HED tags
        description["HEDVersion"] = read_json(Path(bids_dir) / path.name)["HEDVersion"]
    write_json(path, description)
    path = out_dir / ".bidsignore"
    lines = read_text(path).splitlines() if path.exists() else []
    lines += [pattern for pattern in _IGNORED if pattern not in lines]
    write_text(path, "\n".join(lines) + "\n")
    if not any(out_dir.glob("README*")):
        write_text(out_dir / "README", _README)
