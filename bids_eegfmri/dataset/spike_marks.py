"""Finding a run's files of spike marks in a folder."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from bids_eegfmri.common.errors import MissingInputError
from bids_eegfmri.dataset.formats import EXTENSIONS
from bids_eegfmri.dataset.model import EegRun

MARK_EXTENSIONS = (".vmrk", ".markers", ".tsv", ".csv", ".txt", ".fif", ".set", ".edf")
_ENTITY = re.compile(r"(?<![a-z0-9])(sub|ses|task|acq|rec|run|split)-([a-z0-9+]+)")
_OTHER_TABLES = re.compile(
    r"(_desc-(beats|volumes)_events|_(channels|electrodes|scans|sessions|bundles|clusters|design"
    r"|timeseries)|^participants|^group_qc|^readme|^changes|^licen[cs]e)\.\w+$"
)
_OTHER_FOLDERS = {"func", "anat", "figures", "logs", "work"}
_MAX_DEPTH = 5


@dataclass
class MarkFolder:
    """A run's files; those named after no run at all; and edits that a rerun has set aside."""

    own: list[Path] = field(default_factory=list)
    strays: list[Path] = field(default_factory=list)
    set_aside: list[Path] = field(default_factory=list)


def search_folder(run: EegRun, folder: Path) -> MarkFolder:
    """A file is the run's if its name has the run's entities, whatever else it has."""
    if not Path(folder).is_dir():
        raise MissingInputError(
            "--spike-marks is not a folder", "Give the folder that holds the marker files.", folder
        )
    found = MarkFolder()
    own = _entities(run.stem)
    siblings = [
        _entities(path.name)
        for pattern in ("eeg/*_eeg.*", "ses-*/eeg/*_eeg.*")
        for path in (run.root / f"sub-{run.subject}").glob(pattern)
        if path.suffix.lower() in EXTENSIONS
    ]
    for path in _candidates(Path(folder), run):
        entities = _entities(path.name)
        if entities == own:
            (found.set_aside if ".edited-" in path.name else found.own).append(path)
        elif entities not in siblings and not _of_another_person(path.name, run):
            found.strays.append(path)
    return found


def mark_files(run: EegRun, folder: Path) -> list[Path]:
    """Every file in the folder that the run's spike step depends on."""
    found = search_folder(run, folder)
    headers = [path.with_suffix(".vhdr") for path in found.own if path.suffix.lower() == ".vmrk"]
    return [*found.own, *filter(Path.is_file, headers), *found.strays, *found.set_aside]


def _candidates(folder: Path, run: EegRun) -> list[Path]:
    paths = []
    for place, folders, names in os.walk(folder, followlinks=True):
        here = Path(place)
        folders[:] = [
            name
            for name in folders
            if not name.startswith(".")
            and name not in _OTHER_FOLDERS
            and not _of_another_person(name, run)
            and len(here.relative_to(folder).parts) < _MAX_DEPTH
        ]
        paths += [
            here / name
            for name in names
            if name.lower().endswith(MARK_EXTENSIONS)
            and not name.startswith((".", "~$"))
            and not _OTHER_TABLES.search(name.lower())
            and not _is_our_spike_table(here / name)
        ]
    return sorted(paths)


def _is_our_spike_table(path: Path) -> bool:
    """Read where it was written, it would bring back the marks and detections of the last run."""
    return (
        path.name.endswith("_desc-spikes_events.tsv")
        and path.parent.name == "eeg"
        and path.with_suffix(".json").exists()
        and any((up / "dataset_description.json").exists() for up in path.absolute().parents[2:4])
    )


def _of_another_person(name: str, run: EegRun) -> bool:
    match = re.search(r"sub-([A-Za-z0-9+]+)", name)
    return match is not None and match[1] != run.subject and (run.root / match[0]).is_dir()


def _entities(name: str) -> dict[str, str]:
    return {
        key: value.lstrip("0") if key in ("run", "split") else value
        for key, value in _ENTITY.findall(name.lower())
    }
