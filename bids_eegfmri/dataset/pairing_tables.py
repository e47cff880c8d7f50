"""The tables that bear on pairing: the user's --pairs file, and scans.tsv."""

from collections.abc import Sequence
from datetime import UTC, datetime, time
from pathlib import Path

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.dataset.index import Entry
from bids_eegfmri.dataset.sidecars import split_name
from bids_eegfmri.dataset.tables import is_missing, read_table

ForcedPair = tuple[Entry | None, Entry | None]


def _file_name(cell: str) -> str:
    return cell.replace("\\", "/").rsplit("/", 1)[-1]


def read_pairs(path: Path | None, root: Path, entries: Sequence[Entry]) -> list[ForcedPair]:
    """The rows that concern the indexed participants; None stands for ``n/a``."""
    if path is None:
        return []
    subjects = {entry.subject for entry in entries}
    known = {(entry.suffix, entry.stem): entry for entry in entries}

    def find(cell: str, suffix: str) -> Entry | None:
        if is_missing(cell):
            return None
        stem = _file_name(cell).split(".")[0].removesuffix(f"_{suffix}")
        subject = split_name(f"{stem}_{suffix}")[0].get("sub")
        if (suffix, stem) not in known and (
            subject in subjects or not (root / f"sub-{subject}").is_dir()
        ):
            raise UsageError(
                f"The dataset has no {suffix} file '{cell}'",
                "Give each file's name or path, or n/a.",
                path,
            )
        return known.get((suffix, stem))

    pairs: list[ForcedPair] = []
    for row in read_table(path, required=("eeg", "bold")):
        eeg, bold = find(row["eeg"], "eeg"), find(row["bold"], "bold")
        named = not is_missing(row["eeg"]) and not is_missing(row["bold"])
        places = [entry and (entry.subject, entry.session) for entry in (eeg, bold)]
        if named and places[0] != places[1]:
            raise UsageError(
                f"{row['eeg']} and {row['bold']} are not of one participant and session",
                "Pair only files that were recorded together.",
                path,
            )
        if (eeg or bold) and (eeg, bold) not in pairs:
            pairs.append((eeg, bold))
    return pairs


def read_start_times(paths: Sequence[Path]) -> dict[str, float]:
    """Seconds on one clock by file name without extension; blanked times are left out."""
    starts = {}
    for path in paths:
        for row in read_table(path, required=("filename",)):
            try:
                moment = datetime.fromisoformat(row.get("acq_time", ""))
            except ValueError:
                continue
            if moment.time() != time():
                name = _file_name(row["filename"]).split(".")[0]
                starts[name] = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return starts
