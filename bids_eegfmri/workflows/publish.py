"""The last node: outcomes become metrics files, and those the participant's report.

The report is made from the files alone, so it also covers runs and steps that earlier
invocations processed.
"""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bids_eegfmri import __version__
from bids_eegfmri.common.errors import AppError
from bids_eegfmri.common.records import Notice, StepRecord
from bids_eegfmri.dataset import report_files
from bids_eegfmri.dataset.writing import FORMAT_VERSION, write_json, write_text
from bids_eegfmri.reports.pages import participant_page
from bids_eegfmri.reports.verdict import judge, step_entry
from bids_eegfmri.workflows.outcome import Outcome, StepOutput, Unit

Steps = dict[str, dict[str, Any]]

_DEPENDS_ON = {"spikes": {"eeg"}, "glm": {"timing", "eeg", "spikes", "motion"}}
_OUTDATED = Notice(
    "warning",
    "The spike table or fMRI model is from an earlier invocation, and what it rests on has been "
    "made again since. Run again with the glm step and all of the session's runs.",
)


def _records(outcome: Outcome) -> list[StepRecord]:
    if outcome.succeeded:
        return outcome.records
    record = StepRecord(outcome.label.name, "failed" if outcome.failure else "skipped")
    if outcome.skipped:
        record.reason = "A step that it needs did not finish."
    return [record]


def _current_steps(outcomes: Sequence[Outcome], out_dir: Path) -> Steps:
    steps: Steps = {}
    for outcome in outcomes:
        label = outcome.label
        files = [path.relative_to(out_dir).as_posix() for path in outcome.products]
        for record in _records(outcome):
            key = f"{record.step} {label.scan}".strip()
            entry = step_entry(record, out_dir) | {
                "scan": label.scan,
                "stage": label.stage,
                "failure": outcome.failure.message if outcome.failure else None,
                "log": f"logs/{outcome.run_id}" if outcome.run_id else None,
                "files": files,
            }
            files = []
            if key in steps:
                for part in ("figures", "tables", "notices", "files"):
                    steps[key][part] += entry[part]
                steps[key]["metrics"] |= entry["metrics"]
            else:
                steps[key] = entry
    return steps


def _earlier_document(path: Path) -> dict[str, Any]:
    """One without steps where the file is absent or damaged."""
    try:
        return report_files.read_metrics(path)
    except AppError:
        return {"steps": {}}


def _mark_outdated(step: dict[str, Any]) -> None:
    if step["files"] and asdict(_OUTDATED) not in step["notices"]:
        step["notices"].append(asdict(_OUTDATED))


def _doubt_combined_models(out_dir: Path, subject: str, outcomes: Sequence[Outcome]) -> None:
    """A session's model is out of date once one of its runs has been processed since."""
    just_written = {outcome.label.unit.metrics_path for outcome in outcomes}
    for path in set(report_files.metrics_paths(out_dir, subject)) - just_written:
        document = _earlier_document(path)
        steps = document["steps"]
        if not steps or document["kind"] != "combined":
            continue
        made = max(step["log"] or "" for step in steps.values())
        if any(
            f"logs/{outcome.run_id}" > made
            and set(outcome.label.unit.sources) & set(document["Sources"])
            for outcome in outcomes
        ):
            for step in steps.values():
                _mark_outdated(step)
            write_json(path, document | judge(steps) | {"steps": steps})


def _merge(steps: Steps, earlier: Steps, out_dir: Path) -> list[Path]:
    """Keep the stages that did not run now. Returns the files that the others have outdated."""
    ran = {step["stage"] for step in steps.values()}
    remade = {s["stage"] for key, s in steps.items() if earlier.get(key, {}).get("log") != s["log"]}
    unfinished = {s["stage"]: s for s in steps.values() if s["method"] in ("failed", "skipped")}
    current = {name for step in steps.values() for name in step["files"]}
    outdated: list[Path] = []
    for key, step in earlier.items():
        if step["stage"] not in ran:
            if remade & _DEPENDS_ON.get(step["stage"], set()):
                _mark_outdated(step)
            steps.setdefault(key, step)
            continue
        left = {n: report_files.listed_file(out_dir, n) for n in step["files"] if n not in current}
        if step["stage"] in unfinished:
            unfinished[step["stage"]]["files"] += [name for name, path in left.items() if path]
        else:
            outdated += filter(None, left.values())
    for step in unfinished.values():
        if step["files"]:
            names = ", ".join(
                Path(name).name for name in step["files"] if not name.endswith(".png")
            )
            text = f"These files are still those of an earlier invocation: {names}."
            step["notices"].append(asdict(Notice("severe", text)))
    return outdated


def _write_metrics(unit: Unit, outcomes: Sequence[Outcome], out_dir: Path) -> list[Path]:
    steps = _current_steps(outcomes, out_dir)
    outdated = _merge(steps, _earlier_document(unit.metrics_path)["steps"], out_dir)
    if (
        unit.kind == "combined"
        and judge(steps)["verdict"] == "good"
        and not any(step["files"] for step in steps.values())
    ):
        # With nothing to combine there is nothing to judge.
        return [*outdated, unit.metrics_path]
    document = {
        "FormatVersion": FORMAT_VERSION,
        "SoftwareVersion": __version__,
        "Sources": unit.sources,
        "name": unit.name,
        "kind": unit.kind,
        **judge(steps),
        "steps": steps,
    }
    write_json(unit.metrics_path, document)
    return outdated


def load_documents(out_dir: Path, subject: str) -> list[dict[str, Any]]:
    """A participant's metrics; one that cannot be read stands as a failed run."""
    documents = []
    for path in report_files.metrics_paths(out_dir, subject):
        try:
            documents.append(report_files.read_metrics(path))
        except AppError as error:
            name = path.name.partition("_desc-")[0]
            summary = {"verdict": "failed", "failures": [str(error)], "warnings": []}
            documents.append({"name": name, "kind": "run", **summary, "steps": {}})
    return documents


def read_figure(out_dir: Path, name: str) -> bytes | None:
    path = report_files.listed_file(out_dir, name)
    return path.read_bytes() if path else None


def publish(
    subject: str,
    outcomes: Sequence[Outcome],
    notices: Sequence[Notice],
    superseded: Sequence[str],
    out_dir: Path,
) -> StepOutput:
    """``superseded`` names the metrics files of BOLD series that now belong to an EEG run."""
    units = {outcome.label.unit.metrics_path: outcome.label.unit for outcome in reversed(outcomes)}
    current = {path for outcome in outcomes for path in outcome.products}
    for path, unit in units.items():
        own = [outcome for outcome in outcomes if outcome.label.unit.metrics_path == path]
        for outdated in _write_metrics(unit, own, out_dir):
            if outdated not in current:
                outdated.unlink(missing_ok=True)
    _doubt_combined_models(out_dir, subject, outcomes)
    for name in superseded:
        Path(name).unlink(missing_ok=True)
    page = participant_page(
        subject, load_documents(out_dir, subject), notices, lambda name: read_figure(out_dir, name)
    )
    report = write_text(report_files.report_path(out_dir, subject), page)
    return StepOutput(records=[], products=[report])
