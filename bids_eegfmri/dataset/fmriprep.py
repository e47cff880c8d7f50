"""Finding and reading fMRIPrep's outputs for one BOLD run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_eegfmri.common.errors import BadDataError, MissingInputError
from bids_eegfmri.dataset.model import BoldRun
from bids_eegfmri.dataset.tables import parse_number, read_json, read_table
from bids_eegfmri.dataset.writing import sidecar_path, write_json

_LINK = "fmriprep"
_GRID = ("space", "cohort", "res")
_NOT_THE_RUN = (*_GRID, "echo", "part", "desc")
_OWN_SPACES = ("native", "func", "run", "boldref", "sbref", "scanner", "orig")
_PERSONAL_SPACES = (*_OWN_SPACES, "t1w", "t2w", "anat", "individual", "fsnative", "session")
_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")


@dataclass(frozen=True)
class FmriprepFiles:
    """``space`` is None for the run's own space, and includes any cohort (``MNIInfant+2``)."""

    root: Path
    image: Path
    confounds: Path
    mask: Path | None
    anatomy: Path | None
    space: str | None

    def uri(self, path: Path) -> str:
        return f"bids:{_LINK}:{path.relative_to(self.root).as_posix()}"


def is_standard_space(space: str | None) -> bool:
    return space is not None and space.lower() not in _PERSONAL_SPACES


def name_entities(name: str) -> dict[str, str]:
    """The key-value pairs of a file name; ``run-01`` is ``run-1``."""
    pairs = dict(part.split("-", 1) for part in name.split(".")[0].split("_") if "-" in part)
    if pairs.get("run", "").isdecimal():
        pairs["run"] = str(int(pairs["run"]))
    return pairs


def input_files(bold: BoldRun, folder: Path) -> list[Path]:
    """Every file that may be read for this run, whichever space is chosen."""
    root = _root(bold, folder)
    return _run_files(bold, root, "*") + _anatomies(bold, root)


def find_files(bold: BoldRun, folder: Path, space: str | None = None) -> FmriprepFiles:
    """By default a standard space, which the group level needs; then T1w; then the run's own."""
    root = _root(bold, folder)
    images = _run_files(bold, root, "*_desc-preproc_bold.nii*")
    tables = _run_files(bold, root, "*_desc-confounds_*.tsv")
    if not images or not tables:
        raise MissingInputError(
            f"There is no {'confounds table' if images else 'preprocessed BOLD'} of {bold.stem}",
            "Run fMRIPrep on this run, or leave out --derivatives.",
            folder,
        )
    if space is not None:
        wanted = "native" if space.lower() in _OWN_SPACES else space.lower()
        found = sorted({_space(path) or "native" for path in images})
        images = [path for path in images if (_space(path) or "native").lower() == wanted]
        if not images:
            raise MissingInputError(
                f"{bold.stem} was not preprocessed in the space {space}",
                f"Give --derivatives-space one of {', '.join(found)}.",
                folder,
            )
    image = min(images, key=_preference)
    masks = _run_files(bold, root, "*_desc-brain_mask.nii*")
    masks = [path for path in masks if _grid(path) == _grid(image)]
    anatomy_space = _space(image) if is_standard_space(_space(image)) else None
    anatomies = [path for path in _anatomies(bold, root) if _space(path) == anatomy_space]
    return FmriprepFiles(
        root,
        image,
        tables[0],
        masks[0] if masks else None,
        anatomies[0] if anatomies and _space(image) else None,
        _space(image),
    )


def read_confounds(path: Path, n_volumes: int) -> dict[str, np.ndarray]:
    """The motion parameters, framewise displacement and non-steady flags; NaN for ``n/a``."""
    rows = read_table(path, required=_MOTION)
    if len(rows) != n_volumes:
        raise BadDataError(
            f"It has {len(rows)} rows for {n_volumes} volumes",
            "Use the fMRIPrep outputs of this dataset, with no volumes removed.",
            path,
        )
    table = {
        name: np.array([parse_number(row[name]) for row in rows], dtype=float)
        for name in rows[0]
        if name in (*_MOTION, "framewise_displacement") or name.startswith("non_steady_state")
    }
    if not all(np.isfinite(table[name]).all() for name in _MOTION):
        raise BadDataError("Some motion parameters are missing", "Run fMRIPrep again.", path)
    return table


def read_timing(image: Path) -> tuple[bool, float | None]:
    """Whether slice timing was corrected, and to which time within the volume if that is said."""
    path = sidecar_path(image)
    sidecar = read_json(path) if path.exists() else {}
    corrected = sidecar.get("SliceTimingCorrected") is True
    return corrected, parse_number(sidecar.get("StartTime")) if corrected else None


def link_dataset(out_dir: Path, root: Path) -> None:
    """Name fMRIPrep's folder in the output's description, so that our Sources can be resolved."""
    path = out_dir / "dataset_description.json"
    if path.exists():
        description = read_json(path)
        links = description.setdefault("DatasetLinks", {})
        if links.get(_LINK) != root.resolve().as_uri():
            links[_LINK] = root.resolve().as_uri()
            write_json(path, description)


def _root(bold: BoldRun, folder: Path) -> Path:
    """fMRIPrep's older layout has one more level."""
    nested = Path(folder) / "fmriprep"
    return nested if (nested / f"sub-{bold.subject}").is_dir() else Path(folder)


def _run_files(bold: BoldRun, root: Path, pattern: str) -> list[Path]:
    def run_of(name: str) -> dict[str, str]:
        return {k: v for k, v in name_entities(name).items() if k not in _NOT_THE_RUN}

    folder = root / bold.path.parent.relative_to(bold.root)
    return [
        path
        for path in sorted(folder.glob(f"sub-{pattern}"))
        if run_of(path.name) == run_of(bold.stem)
    ]


def _anatomies(bold: BoldRun, root: Path) -> list[Path]:
    subject = root / f"sub-{bold.subject}"
    folders = [subject / f"ses-{bold.session}" / "anat", subject / "anat"]
    return [path for f in folders for path in sorted(f.glob("sub-*_desc-preproc_T1w.nii*"))]


def _grid(path: Path) -> list[str | None]:
    return [name_entities(path.name).get(key) for key in _GRID]


def _space(path: Path) -> str | None:
    space, cohort, _ = _grid(path)
    if space is None or space.lower() in _OWN_SPACES:
        return None
    return f"{space}+{cohort}" if cohort else space


def _preference(path: Path) -> tuple[bool, ...]:
    """Single echoes are not motion corrected alike in all versions, so the combined image wins."""
    space = _space(path)
    return (
        "echo" in name_entities(path.name),
        space != "MNI152NLin2009cAsym",
        not is_standard_space(space),
        space is None,
        name_entities(path.name).get("res") in ("1", "01"),
    )
