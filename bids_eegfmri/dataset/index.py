"""The data files of the selected participants, indexed with pybids."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_eegfmri.common.errors import MissingInputError, NothingSelectedError, UsageError
from bids_eegfmri.dataset import formats
from bids_eegfmri.dataset.files import reading
from bids_eegfmri.dataset.sidecars import comparable, split_name
from bids_eegfmri.dataset.tables import read_json
from bids_eegfmri.settings.dataset import SelectionSettings

ANATOMY = ("T1w", "T2w", "PDw", "UTE")
_IMAGES = (".nii.gz", ".nii")
# Suffix: folder, and extensions in their order of preference.
_KINDS = {"eeg": ("eeg", formats.EXTENSIONS), "bold": ("func", _IMAGES)} | dict.fromkeys(
    ANATOMY, ("anat", _IMAGES)
)
# Keys of fMRIPrep's filter files that have no meaning here, so that one file serves both.
_FOREIGN_FILTERS = ("fmap", "sbref", "flair", "roi", "dwi", "pet", "asl")


@dataclass(frozen=True)
class Entry:
    """A data file. Those that fail the filter file are indexed too, for pairing to be the same.

    ``twins`` are the same data in other formats.
    """

    path: Path
    stem: str
    subject: str
    session: str | None
    suffix: str
    entities: dict[str, str]
    passes_filter: bool
    twins: tuple[Path, ...]


def bare_labels(labels: Iterable[str], prefix: str) -> list[str]:
    return list(dict.fromkeys(label.strip().rstrip("/").removeprefix(prefix) for label in labels))


def listing(items: Iterable[str], most: int = 12) -> str:
    """Names for a message."""
    names = list(items)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return (", ".join(names[:most]) or "none") + more


def select_subjects(root: Path, labels: Sequence[str]) -> list[str]:
    """The labels of the participants asked for, or of all."""
    if not root.is_dir():
        raise MissingInputError("There is no such folder", "Give the BIDS dataset's root.", root)
    with reading(root):
        present = sorted(path.name[4:] for path in root.iterdir() if path.name.startswith("sub-"))
    wanted = bare_labels(labels, "sub-") or present
    found = [label for label in wanted if label in present and (root / f"sub-{label}").is_dir()]
    if not found and not labels:
        raise NothingSelectedError(
            "There are no sub-* folders here", "Give the BIDS dataset's root.", root
        )
    if labels and (missing := [label for label in wanted if label not in found]):
        raise NothingSelectedError(
            f"There is no participant {listing(missing)}",
            f"Choose --participant-label from: {listing(present)}.",
            root,
        )
    return sorted(found)


def open_layout(root: Path, subjects: Sequence[str]) -> Any:
    """A pybids layout that has entered no folder but the participants' eeg, func and anat.

    Sidecars are left to our own reader, so that a broken one stops its run and not the index.
    """
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    own = "|".join(map(re.escape, subjects))
    others = re.compile(rf"^/(?!sub-({own})(/ses-[^/]+)?(/(eeg|func|anat)(/sub-[^/]+)?)?$)")
    indexer = BIDSLayoutIndexer(validate=False, ignore=[others], index_metadata=False)
    with warnings.catch_warnings(action="ignore"):
        return BIDSLayout(root, validate=False, indexer=indexer)


def index_dataset(root: Path, settings: SelectionSettings) -> list[Entry]:
    """EEG, BOLD and anatomical files in the order of their names, with runs in numeric order."""
    subjects = select_subjects(root, settings.participant_label)
    layout = open_layout(root, subjects)
    filters = _read_filters(settings.bids_filter_file, layout)
    versions: dict[tuple[str, str], list[Path]] = {}
    strays: dict[tuple[str, str], list[Path]] = {}
    for name in sorted(layout.get(return_type="filename")):
        path = root / Path(name).relative_to(layout.root)
        _, suffix, extension = split_name(path.name)
        folder, extensions = _KINDS.get(suffix, ("", ()))
        if path.parent.name == folder and extension.lower() in extensions:
            versions.setdefault((suffix, str(path)[: -len(extension)]), []).append(path)
        elif path.parent.name == suffix == "eeg" and re.fullmatch(r"\.(?!json)\w+", extension):
            # Without its header, or in another format, a recording is a fault and not an absence.
            header = path.with_suffix(formats.HEADER_OF.get(extension.lower(), extension))
            strays[suffix, str(path)[: -len(extension)]] = [header]
    for (suffix, _), paths in versions.items():
        paths.sort(key=lambda path: _KINDS[suffix][1].index(split_name(path.name)[2].lower()))
    entries = []
    for (suffix, _), paths in (strays | versions).items():
        passing = [path for path in paths if _passes(path, root, filters.get(suffix.lower(), {}))]
        path = (passing or paths)[0]
        folders = path.relative_to(root).parts
        entries.append(
            Entry(
                path,
                path.name.rsplit("_", 1)[0],
                folders[0][4:],
                folders[1][4:] if len(folders) == 4 else None,
                suffix,
                split_name(path.name)[0],
                bool(passing),
                tuple(passing[1:]),
            )
        )
    return sorted(entries, key=lambda e: re.sub(r"\d+", lambda m: m[0].zfill(12), str(e.path)))


def _read_filters(path: Path | None, layout: Any) -> dict[str, dict[str, Any]]:
    if path is None:
        return {}
    from bids.layout.models import Config

    known = set(Config.load("bids", session=layout.session).entities)
    kinds = [suffix.lower() for suffix in _KINDS]
    filters = {key.lower(): value for key, value in read_json(path).items()}
    for key, query in filters.items():
        if key not in (*kinds, *_FOREIGN_FILTERS) or not isinstance(query, dict):
            raise UsageError(
                f"'{key}' is not a filter",
                f'Write {{"eeg": {{"task": "rest"}}}}, with keys from: {listing(kinds)}.',
                path,
            )
        if unknown := sorted(set(query) - known):
            raise UsageError(
                f"'{unknown[0]}' is not an entity",
                "Use pybids' names: session, task, acquisition, run, echo, direction and so on.",
                path,
            )
    return filters


def _passes(path: Path, root: Path, query: dict[str, Any]) -> bool:
    """pybids' filter rules: a list is any of its values, null is absent, ``*`` is present."""
    if not query:
        return True
    from bids.layout import parse_file_entities

    # A layout's own entities come from the whole path, so a folder above the root can set them.
    entities = parse_file_entities(f"/{path.relative_to(root).as_posix()}", config="bids")
    for key, allowed in query.items():
        own = comparable(key, str(entities[key]).lstrip(".")) if key in entities else None
        choices = allowed if isinstance(allowed, list) else [allowed]
        labels = [c if c is None else comparable(key, str(c).lstrip(".")) for c in choices]
        if own not in labels and not ("*" in labels and own is not None):
            return False
    return True
