"""Where the metrics, reports and logs lie in the derivatives, and reading them back."""

import os
import time
import uuid
from pathlib import Path
from typing import Any

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.dataset.sidecars import split_name
from bids_eegfmri.dataset.tables import read_json
from bids_eegfmri.dataset.writing import FORMAT_VERSION, write_json

_METRICS_NAMES = {
    "eeg": ("eeg", "qc"),
    "bold": ("func", "qc"),
    "electrodes": ("eeg", "electrodes"),
    "combined": ("func", "combined"),
}


def participant_folder(out_dir: Path, subject: str) -> Path:
    return out_dir / f"sub-{subject}"


def session_stem(subject: str, session: str | None) -> str:
    return f"sub-{subject}" + (f"_ses-{session}" if session else "")


def metrics_path(out_dir: Path, subject: str, session: str | None, stem: str, kind: str) -> Path:
    datatype, description = _METRICS_NAMES[kind]
    folder = participant_folder(out_dir, subject) / (f"ses-{session}" if session else "")
    return folder / datatype / f"{stem}_desc-{description}_metrics.json"


def report_path(out_dir: Path, subject: str) -> Path:
    return out_dir / f"sub-{subject}.html"


def group_report_path(out_dir: Path) -> Path:
    return out_dir / "group.html"


def group_table_path(out_dir: Path) -> Path:
    return out_dir / "group_qc.tsv"


def write_group_metrics(out_dir: Path, steps: list[dict[str, Any]], sources: list[str]) -> None:
    content = {"Sources": sources, "steps": {step["step"]: step for step in steps}}
    write_json(out_dir / "group_metrics.json", {"FormatVersion": FORMAT_VERSION} | content)


def stem_entities(stem: str) -> dict[str, str]:
    return split_name(f"{stem}_metrics")[0]


def group_figure_path(out_dir: Path, name: str) -> Path:
    return out_dir / "figures" / f"group_desc-{name}.png"


def is_for_marking(path: Path) -> bool:
    """Users mark spikes in these outputs, so a change to one is no damage."""
    return path.name.endswith(("_desc-clean_eeg.vmrk", "_desc-clean_events.tsv"))


def default_work_dir(out_dir: Path) -> Path:
    return out_dir / ".work"


def new_log_dir(out_dir: Path) -> Path:
    """A name of its own for each invocation, since several may run at once."""
    return out_dir / "logs" / f"{time.strftime('%Y%m%d-%H%M%S')}_{uuid.uuid4().hex[:6]}"


def processed_subjects(out_dir: Path) -> list[str]:
    return sorted(path.name[4:] for path in out_dir.glob("sub-*") if path.is_dir())


def metrics_paths(out_dir: Path, subject: str) -> list[Path]:
    return sorted(participant_folder(out_dir, subject).rglob("sub-*_metrics.json"))


def read_metrics(path: Path) -> dict[str, Any]:
    document = read_json(path)
    version = document.get("FormatVersion")
    if not isinstance(version, int) or not isinstance(document.get("steps"), dict):
        raise BadDataError(
            "This is not a metrics file of bids-eegfmri", "Run its participant again.", path
        )
    if version > FORMAT_VERSION:
        raise BadDataError(
            f"It has format {version}, and this version reads up to {FORMAT_VERSION}",
            "Upgrade bids-eegfmri.",
            path,
        )
    return document


def listed_file(out_dir: Path, name: str) -> Path | None:
    """A file that a metrics file names, unless that leads out of the derivatives."""
    path = Path(os.path.normpath(out_dir / name))
    return path if path.is_relative_to(out_dir) and path.is_file() else None
