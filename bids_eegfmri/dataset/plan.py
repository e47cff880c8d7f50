"""From a dataset and a selection to sessions of paired runs."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bids_eegfmri.common.errors import AppError, NothingSelectedError, UsageError
from bids_eegfmri.common.records import Notice
from bids_eegfmri.dataset import bold as bold_series
from bids_eegfmri.dataset import formats
from bids_eegfmri.dataset.companions import find_companions, physio_files
from bids_eegfmri.dataset.index import ANATOMY, Entry, bare_labels, index_dataset, listing
from bids_eegfmri.dataset.model import BoldRun, EegRun, Plan, Rejected, Session, SourceFile
from bids_eegfmri.dataset.pairing import Candidate, Pairing, pair
from bids_eegfmri.dataset.pairing_tables import ForcedPair, read_pairs, read_start_times
from bids_eegfmri.dataset.recording import open_recording
from bids_eegfmri.dataset.sidecars import applicable, read_metadata
from bids_eegfmri.dataset.trains import Train, find_trains
from bids_eegfmri.settings.dataset import ChannelSettings, SelectionSettings

_RULES = {
    "pairs": "as --pairs says",
    "entities": "by its name",
    "times": "by the times in scans.tsv",
    "runs": "as one of the task's runs, which share one EEG file",
    "related": "because the task names are alike and the numbers of volumes agree",
    "count": "only because the numbers of volumes agree; confirm or correct this with --pairs",
}


def plan_dataset(bids_dir: Path, settings: SelectionSettings) -> Plan:
    """Index, pair and select. A file that cannot be used is listed, and the others go on."""
    root = Path(bids_dir).resolve()
    entries = index_dataset(root, settings)
    forced = read_pairs(settings.pairs, root, entries)
    wanted = bare_labels(settings.session_label, "ses-")
    by_subject: dict[str, dict[str | None, list[Entry]]] = {}
    for entry in entries:
        by_subject.setdefault(entry.subject, {}).setdefault(entry.session, []).append(entry)
    sessions, rejected, notices = [], [], []
    for subject, groups in by_subject.items():
        planners = [_SessionPlanner(root, group, settings) for group in groups.values()]
        t1ws = [
            image
            for planner in (planners if len(planners) > 1 else ())
            for image in planner.anatomy
            if image.suffix == "T1w"
        ]
        for label, planner in zip(groups, planners, strict=True):
            if wanted and label not in wanted:
                continue
            eeg_runs, bold_runs = planner.plan_runs(forced)
            others = tuple(image for image in t1ws if image.session != label)
            if eeg_runs or bold_runs or (planner.anatomy and not settings.task_id):
                sessions.append(
                    Session(subject, label, eeg_runs, bold_runs, planner.anatomy, others)
                )
            rejected += planner.rejected
            notices += planner.notices
    if not sessions and not rejected:
        raise _nothing_selected(root, entries)
    used = {item.subject for item in sessions} | {item.subject for item in rejected}
    for key, asked, present in (
        ("sub-", settings.participant_label, used),
        ("ses-", settings.session_label, {entry.session for entry in entries}),
        ("task-", settings.task_id, {entry.entities.get("task") for entry in entries}),
    ):
        notices += [
            Notice("warning", f"Nothing was selected for {key}{label}.")
            for label in bare_labels(asked, key)
            if label not in present
        ]
    return Plan(tuple(sessions), tuple(rejected), tuple(notices))


def list_runs(bids_dir: Path, settings: SelectionSettings) -> list[tuple[str, str | None, str]]:
    """Participant, session and stem of each selected EEG run, from the file names alone."""
    sessions = bare_labels(settings.session_label, "ses-")
    return [
        (entry.subject, entry.session, entry.stem)
        for entry in index_dataset(Path(bids_dir).resolve(), settings)
        if entry.suffix == "eeg"
        and entry.passes_filter
        and _has_task(entry, settings)
        and (not sessions or entry.session in sessions)
    ]


def _has_task(entry: Entry, settings: SelectionSettings) -> bool:
    tasks = bare_labels(settings.task_id, "task-")
    return not tasks or entry.entities.get("task") in tasks


def _nothing_selected(root: Path, entries: Sequence[Entry]) -> NothingSelectedError:
    if not entries:
        return NothingSelectedError(
            "The selected participants have no EEG, BOLD or anatomical files",
            f"EEG belongs in sub-*/[ses-*/]eeg/*_eeg with one of {listing(formats.EXTENSIONS)}.",
            root,
        )
    sessions = sorted({entry.session for entry in entries if entry.session})
    tasks = sorted({entry.entities["task"] for entry in entries if "task" in entry.entities})
    return NothingSelectedError(
        "No run matches the selection",
        f"Check the labels and the filter file. Sessions: {listing(sessions)}. "
        f"Tasks: {listing(tasks)}.",
        root,
    )


def _key(entry: Entry) -> str:
    return f"{entry.stem}_{entry.suffix}"


class _SessionPlanner:
    """Pairs all of a session's files before selecting, so that a selection never alters a pair."""

    def __init__(self, root: Path, entries: Sequence[Entry], settings: SelectionSettings):
        self.root, self.entries, self.settings = root, entries, settings
        self.rejected: list[Rejected] = []
        self.notices: list[Notice] = []
        self.faults: dict[str, AppError] = {}
        self.eegs: dict[str, EegRun] = {}
        self.bolds: dict[str, BoldRun] = {}
        # Every image of a scan, mapped to the one that stands for it.
        self.chosen: dict[str, Entry] = {}
        images = []
        for entry in entries:
            if entry.suffix in ANATOMY and entry.passes_filter and bold_series.is_magnitude(entry):
                try:
                    images.append(SourceFile(**self._describe(entry)))
                except AppError as error:
                    self._reject(entry, error)
        self.anatomy = tuple(images)

    def plan_runs(
        self, forced: Sequence[ForcedPair]
    ) -> tuple[tuple[EegRun, ...], tuple[BoldRun, ...]]:
        self._read_headers()
        eegs = {_key(entry): entry for entry in self.entries if entry.suffix == "eeg"}
        scans = {_key(entry): entry for entry in self.chosen.values()}
        spans = self._read_spans() if eegs and scans else {}
        pairing = pair(
            [Candidate(name, entry.entities, spans.get(name)) for name, entry in eegs.items()],
            [
                Candidate(
                    name,
                    entry.entities,
                    spans.get(name),
                    self.bolds[name].timing if name in self.bolds else None,
                )
                for name, entry in scans.items()
            ],
            self._trains,
            self._own_pairs(forced),
        )
        # A task selects a recording and its scans together, under either's name for it.
        selected = {name for name, e in (eegs | scans).items() if _has_task(e, self.settings)}
        for name, own in pairing.scans.items():
            if name in selected and not selected.intersection(own):
                selected.update(own)
            elif selected.intersection(own):
                selected.add(name)
        selected = {name for name in selected if (eegs | scans)[name].passes_filter}
        for name, entry in (eegs | scans).items():
            if name in selected and name in self.faults:
                self._reject(entry, self.faults[name])
        for name, bold in self.bolds.items():
            if name not in pairing.rules:
                notices = (*bold.notices, _unpaired(name, "EEG recording", pairing))
                self.bolds[name] = replace(bold, notices=notices)
        return (
            tuple(self._with_scans(n, pairing, selected) for n in self.eegs if n in selected),
            tuple(bold for name, bold in self.bolds.items() if name in selected),
        )

    def _reject(self, entry: Entry, error: AppError) -> None:
        self.rejected.append(
            Rejected(entry.subject, entry.session, entry.stem, entry.suffix, error)
        )

    def _describe(self, entry: Entry) -> dict[str, Any]:
        """The fields that all source files have."""
        metadata, sidecars = read_metadata(self.root, entry.path)
        return {
            "root": self.root,
            "path": entry.path,
            "stem": entry.stem,
            "subject": entry.subject,
            "session": entry.session,
            "suffix": entry.suffix,
            "entities": entry.entities,
            "metadata": metadata,
            "files": (entry.path, *sidecars),
            "notices": tuple(
                Notice("warning", f"{twin.name} is ignored in favour of {entry.path.name}.")
                for twin in entry.twins
            ),
        }

    def _read_headers(self) -> None:
        for entry in [entry for entry in self.entries if entry.suffix == "eeg"]:
            try:
                fields = self._describe(entry)
                files = (
                    *fields["files"],
                    *formats.member_files(entry.path),
                    *find_companions(self.root, entry.path).files(),
                )
                fields["files"] = tuple(dict.fromkeys(files))
                self.eegs[_key(entry)] = EegRun(**fields, bolds=())
            except AppError as error:
                self.faults[_key(entry)] = error
        # Data files that kept their old name belong to the header that names them.
        claimed = {file.stem for run in self.eegs.values() for file in run.files}
        self.entries = [
            entry
            for entry in self.entries
            if entry.suffix != "eeg" or _key(entry) not in claimed or os.path.lexists(entry.path)
        ]
        for images in bold_series.group_scans([e for e in self.entries if e.suffix == "bold"]):
            entry, notices = bold_series.choose_image(self.root, images)
            if not bold_series.is_magnitude(entry):
                text = f"{entry.stem} is left out, because its scan has no magnitude image."
                self.notices.append(Notice("warning", text))
                continue
            self.chosen |= {_key(image): entry for image in images}
            try:
                fields = self._describe(entry)
                timing = bold_series.read_timing(entry, fields["metadata"], notices)
                fields["notices"] += tuple(notices)
                self.bolds[_key(entry)] = BoldRun(**fields, timing=timing)
            except AppError as error:
                self.faults[_key(entry)] = error

    def _read_spans(self) -> dict[str, tuple[float, float]]:
        try:
            starts = read_start_times(applicable(self.root, self.entries[0].path, "scans.tsv"))
        except AppError as error:
            self.notices.append(Notice("warning", f"Times were not used for pairing. {error}"))
            return {}
        spans = {}
        for name, entry in self.chosen.items():
            if name in starts and (bold := self.bolds.get(_key(entry))):
                duration_s = bold.timing.n_volumes * bold.timing.tr_s
                spans[_key(entry)] = (starts[name], starts[name] + duration_s)
        for name, run in self.eegs.items() if spans else ():
            try:
                if name in starts:
                    spans[name] = (
                        starts[name],
                        starts[name] + formats.open_eeg(run.path).duration_s,
                    )
            except AppError as error:
                self.faults[name] = error
        self.eegs = {name: run for name, run in self.eegs.items() if name not in self.faults}
        return spans

    def _trains(self, name: str) -> list[Train]:
        if name not in self.eegs:
            return []
        try:
            markers = open_recording(self.eegs[name], ChannelSettings()).markers
        except AppError:  # reported when the run is opened with the user's settings
            return []
        return find_trains(markers, [bold.timing for bold in self.bolds.values()])

    def _own_pairs(self, forced: Sequence[ForcedPair]) -> list[tuple[str | None, str | None]]:
        rows = [
            (
                _key(eeg) if eeg else None,
                _key(self.chosen[_key(bold)]) if bold and _key(bold) in self.chosen else None,
            )
            for eeg, bold in forced
            if (eeg or bold) in self.entries
        ]
        rows = list(dict.fromkeys(rows))
        names = [bold for _, bold in rows if bold]
        if twice := [name for name in names if names.count(name) > 1]:
            raise UsageError(
                f"{twice[0]} is given two partners", "Keep one row for it.", self.settings.pairs
            )
        return rows

    def _with_scans(self, name: str, pairing: Pairing, selected: set[str]) -> EegRun:
        run, scans = self.eegs[name], pairing.scans[name]
        notices = list(run.notices) + ([] if scans else [_unpaired(name, "BOLD series", pairing)])
        for scan in scans:
            rule = pairing.rules[scan]
            text = f"Paired with {scan} {_RULES[rule]}."
            notices.append(Notice("warning" if rule == "count" else "info", text))
            if scan in pairing.contradicted:
                text = (
                    f"By scans.tsv, {scan} was made during {pairing.contradicted[scan]}. If the "
                    "names are wrong, so is the model: give the right pairs with --pairs."
                )
                notices.append(Notice("warning", text))
            if scan in self.faults:
                notices.append(Notice("warning", f"{scan} cannot be read, so it is not matched."))
        # Scans that are not selected stay, because the volumes of the others are counted past them.
        bolds = [self.bolds[s] for s in scans if s in self.bolds and selected.intersection(scans)]
        notices += [notice for bold in bolds for notice in bold.notices]
        physio = [file for bold in bolds for file in physio_files(self.root, bold.path)]
        files = tuple(dict.fromkeys((*run.files, *physio)))
        return replace(run, bolds=tuple(bolds), files=files, notices=tuple(notices))


def _unpaired(name: str, partner: str, pairing: Pairing) -> Notice:
    if rivals := pairing.rivals.get(name):
        return Notice(
            "warning",
            f"{name} was not paired: it could belong to {listing(sorted(rivals))}, and names, "
            "times and volume counts do not decide. Give the pairs with --pairs.",
        )
    return Notice("info", f"No {partner} belongs to {name}; if one does, name it with --pairs.")
