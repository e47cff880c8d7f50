"""The group level, from the participant outputs alone."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from bids_eegfmri.common.errors import AppError, NothingSelectedError
from bids_eegfmri.common.records import Notice, StepRecord
from bids_eegfmri.dataset import report_files
from bids_eegfmri.dataset.index import bare_labels
from bids_eegfmri.dataset.plan import list_runs
from bids_eegfmri.dataset.writing import write_table, write_text
from bids_eegfmri.reports import pages
from bids_eegfmri.reports.group_table import RunRow, flag_outliers, flat_metrics, table_columns
from bids_eegfmri.reports.verdict import step_entry
from bids_eegfmri.settings.catalogue import Settings
from bids_eegfmri.settings.dataset import SelectionSettings
from bids_eegfmri.workflows.fmri_steps import group_model
from bids_eegfmri.workflows.group_bcg import group_bcg
from bids_eegfmri.workflows.messages import log_notices
from bids_eegfmri.workflows.outcome import Failure, explain
from bids_eegfmri.workflows.publish import load_documents, read_figure

Documents = dict[str, list[dict[str, Any]]]


def select_subjects(out_dir: Path, selection: SelectionSettings) -> list[str]:
    wanted = bare_labels(selection.participant_label, "sub-")
    subjects = [s for s in report_files.processed_subjects(out_dir) if not wanted or s in wanted]
    if not subjects:
        raise NothingSelectedError(
            "There are no outputs of the selected participants",
            "Run the participant level into this folder first.",
            out_dir,
        )
    return subjects


def _is_selected(document: dict[str, Any], selection: SelectionSettings) -> bool:
    entities = report_files.stem_entities(document["name"])
    return all(
        not labels
        or (key not in entities and document["kind"] != "run")
        or entities.get(key) in bare_labels(labels, f"{key}-")
        for key, labels in (("ses", selection.session_label), ("task", selection.task_id))
    )


def _rows(out_dir: Path, documents: Documents, *, runs: bool) -> list[RunRow]:
    return [
        RunRow(
            subject,
            pages.document_title(document),
            document["verdict"],
            [*document["failures"], *document["warnings"]],
            f"{quote(report_files.report_path(out_dir, subject).name)}#{pages.anchor(document)}",
            flat_metrics(document),
        )
        for subject, own in documents.items()
        for document in own
        if (document["kind"] == "run") == runs
    ]


def _missing_rows(
    bids_dir: Path, selection: SelectionSettings, rows: Sequence[RunRow], notices: list[Notice]
) -> list[RunRow]:
    try:
        expected = list_runs(bids_dir, selection)
    except AppError as error:
        notices.append(Notice("warning", f"Runs without outputs could not be listed. {error}"))
        return []
    done = {row.name for row in rows}
    reason = "The dataset has this run, but it has no outputs. Run the participant level on it."
    return [RunRow(sub, stem, "missing", [reason]) for sub, _, stem in expected if stem not in done]


def run_group(
    bids_dir: Path, out_dir: Path, subjects: Sequence[str], settings: Settings
) -> list[Failure]:
    selection = settings.selection
    documents = {
        subject: [d for d in load_documents(out_dir, subject) if _is_selected(d, selection)]
        for subject in subjects
    }
    notices: list[Notice] = []
    rows = _rows(out_dir, documents, runs=True)
    if not rows and (selection.session_label or selection.task_id):
        raise NothingSelectedError(
            "No processed run matches the selection",
            "Check --session-label and --task-id.",
            out_dir,
        )
    rows += _missing_rows(bids_dir, selection, rows, notices)
    rows.sort(key=lambda row: row.name)
    flag_outliers(rows)
    columns, sidecar = table_columns(rows)
    sources = [
        f"bids::{path.relative_to(out_dir).as_posix()}"
        for subject in subjects
        for path in report_files.metrics_paths(out_dir, subject)
    ]
    write_table(report_files.group_table_path(out_dir), columns, sidecar | {"Sources": sources})
    log_notices(notices)
    for row in rows:
        if row.verdict in ("failed", "missing"):
            log_notices([Notice("warning", f"{row.name}: {row.verdict}. {row.reasons[0]}")])

    analyses: dict[str, Callable[[], StepRecord]] = {}
    if "eeg" in settings.execution.steps:
        analyses["group_bcg"] = lambda: group_bcg(out_dir, documents)
    if "glm" in settings.execution.steps:
        analyses["second_level"] = lambda: group_model(out_dir, subjects, settings.glm).record
    steps, failures = [], []
    for name, analysis in analyses.items():
        try:
            record = analysis()
        except Exception as error:
            failures.append(explain(error, out_dir, out_dir))
            steps.append(step_entry(StepRecord(name, "failed")) | {"failure": failures[-1].message})
        else:
            log_notices(record.notices)
            steps.append(step_entry(record, out_dir))
    report_files.write_group_metrics(out_dir, steps, sources)
    others = _rows(out_dir, documents, runs=False)
    page = pages.group_page(rows, others, steps, notices, lambda name: read_figure(out_dir, name))
    write_text(report_files.group_report_path(out_dir), page)
    return failures
