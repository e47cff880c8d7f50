"""The participant level: from a plan to outputs, and a list of what failed."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock, Timeout

from bids_eegfmri.common.errors import NothingSelectedError
from bids_eegfmri.common.records import Notice
from bids_eegfmri.dataset import report_files
from bids_eegfmri.dataset.model import Plan, Rejected
from bids_eegfmri.dataset.writing import remove_partial_files
from bids_eegfmri.settings.catalogue import Settings
from bids_eegfmri.workflows import resources
from bids_eegfmri.workflows.engine import run_graphs
from bids_eegfmri.workflows.graph import StepGraph
from bids_eegfmri.workflows.interface import OutcomeOf
from bids_eegfmri.workflows.messages import log_notices
from bids_eegfmri.workflows.outcome import Failure, Outcome, Stage, StepLabel, Unit, explain
from bids_eegfmri.workflows.participant_graph import Context, init_participant_wf
from bids_eegfmri.workflows.publish import load_documents, publish

log = logging.getLogger(__name__)

# Bounds the graph's size and the number of locks held.
_PARTICIPANTS_PER_GRAPH = 50


@dataclass
class Participant:
    subject: str
    graph: StepGraph
    refusals: list[Outcome]
    notices: list[Notice]
    superseded: list[str]


@dataclass
class Summary:
    reports: list[Path] = field(default_factory=list)
    verdicts: list[tuple[str, str]] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)


def _refusal(rejected: Rejected, steps: Sequence[str], plan: Plan, out_dir: Path) -> Outcome | None:
    """A file that cannot be used fails the steps that need it; None if none is asked for."""
    subject, session, stem = rejected.subject, rejected.session, rejected.stem
    stage: Stage
    if rejected.suffix == "eeg":
        stage, kind, needed_by = "timing", "eeg", {"eeg", "glm"}
    elif rejected.suffix == "bold":
        has_eeg = any(run.stem == stem for s in plan.sessions for run in s.eeg_runs)
        stage, kind, needed_by = "motion", "eeg" if has_eeg else "bold", {"motion", "glm"}
    else:
        stage, kind, needed_by = "electrodes", "electrodes", {"electrodes", "glm"}
        stem = report_files.session_stem(subject, session)
    if not needed_by.intersection(steps):
        return None
    path = report_files.metrics_path(out_dir, subject, session, stem, kind)
    unit = Unit(stem, "electrodes" if kind == "electrodes" else "run", path, ())
    label = StepLabel(unit, stage, f"reading {rejected.suffix}", Path(rejected.error.path or stem))
    return Outcome(label, failure=Failure(str(rejected.error), rejected.error.exit_code))


def plan_participants(
    plan: Plan, settings: Settings, out_dir: Path, work_dir: Path, run_id: str
) -> Iterator[Participant]:
    """Those for whom there is something to do, each with a graph that lacks only the report."""
    n_runs = sum(len(session.eeg_runs) for session in plan.sessions)
    threads_per_run = min(max(1, settings.execution.cores() // max(n_runs, 1)), 8)
    subjects = {item.subject for item in plan.sessions} | {item.subject for item in plan.rejected}
    for subject in sorted(subjects):
        sessions = [session for session in plan.sessions if session.subject == subject]
        graph = StepGraph(subject, work_dir, run_id)
        init_participant_wf(Context(graph, settings, out_dir, threads_per_run), sessions)
        paired = [bold for s in sessions for run in s.eeg_runs for bold in run.bolds]
        superseded = [
            str(report_files.metrics_path(out_dir, subject, bold.session, bold.stem, "bold"))
            for bold in paired
            if "motion" in settings.execution.steps
        ]
        others = [f"sub-{other}" for other in subjects - {subject}]
        notices = [
            notice
            for notice in plan.notices
            if f"sub-{subject}" in notice.text or not any(other in notice.text for other in others)
        ]
        paired_stems = {bold.stem for bold in paired}
        scans = [b for s in sessions for b in s.bold_runs if b.stem not in paired_stems]
        images = [image for session in sessions for image in session.anatomy]
        unpaired = [notice for file in (*scans, *images) for notice in file.notices]
        log_notices(unpaired)
        notices += unpaired
        participant = Participant(subject, graph, [], notices, superseded)
        for rejected in (item for item in plan.rejected if item.subject == subject):
            if refusal := _refusal(rejected, settings.execution.steps, plan, out_dir):
                participant.refusals.append(refusal)
            else:
                unused = Notice("warning", f"Not used: {rejected.error}")
                log_notices([unused])
                participant.notices.append(unused)
        if graph.steps or participant.refusals:
            yield participant


@contextmanager
def _exclusive(participant: Participant) -> Iterator[None]:
    """The system drops the lock with its holder, so a killed command leaves none behind."""
    folder = participant.graph.folder
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / "lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        log.info("Waiting for another command that is working on sub-%s.", participant.subject)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _add_report(participant: Participant, out_dir: Path) -> str:
    path = report_files.report_path(out_dir, participant.subject)
    step = participant.graph.add(
        StepLabel(Unit(f"sub-{participant.subject}", "run", path, ()), "timing", "report", path),
        publish,
        {
            "subject": participant.subject,
            "outcomes": [*map(OutcomeOf, participant.graph.steps), *participant.refusals],
            "notices": participant.notices,
            "superseded": participant.superseded,
            "out_dir": out_dir,
        },
        mem_gb=resources.REPORT_GB,
        reusable=False,
    )
    return step.name


def _run_batch(
    batch: Sequence[Participant],
    settings: Settings,
    folders: tuple[Path, Path, Path],
    summary: Summary,
) -> None:
    out_dir, work_dir, log_dir = folders
    reports = [_add_report(participant, out_dir) for participant in batch]
    for participant in batch:
        participant.graph.discard_invalid()
        remove_partial_files(report_files.participant_folder(out_dir, participant.subject))
    finished = run_graphs([p.graph for p in batch], settings.execution, work_dir, log_dir)
    for participant, report in zip(batch, reports, strict=True):
        outcomes = [finished[name] for name in participant.graph.steps if name != report]
        outcomes += participant.refusals
        failure = finished[report].failure
        if finished[report].skipped:
            # After a process was killed Nipype drops all that follows; an old report must not stay.
            try:
                publish(
                    participant.subject,
                    outcomes,
                    participant.notices,
                    participant.superseded,
                    out_dir,
                )
            except Exception as error:
                failure = explain(error, None, out_dir)
        summary.failures += filter(None, [*(outcome.failure for outcome in outcomes), failure])
        if failure is None:
            summary.reports.append(report_files.report_path(out_dir, participant.subject))
            names = {outcome.label.unit.name for outcome in outcomes}
            summary.verdicts += [
                (d["name"] + ("" if d["kind"] == "run" else f" ({d['kind']})"), d["verdict"])
                for d in load_documents(out_dir, participant.subject)
                if d["name"] in names
            ]


def nothing_to_do(settings: Settings) -> NothingSelectedError:
    steps = " ".join(settings.execution.steps)
    return NothingSelectedError(
        f"The selected files allow none of the steps asked for ({steps})",
        "eeg needs an EEG recording, motion a BOLD series, glm both, and electrodes an EEG "
        "recording and an anatomical image.",
    )


def run_participants(
    plan: Plan, settings: Settings, out_dir: Path, work_dir: Path, log_dir: Path
) -> Summary:
    participants = list(plan_participants(plan, settings, out_dir, work_dir, log_dir.name))
    if not participants:
        raise nothing_to_do(settings)
    summary = Summary()
    for first in range(0, len(participants), _PARTICIPANTS_PER_GRAPH):
        batch = participants[first : first + _PARTICIPANTS_PER_GRAPH]
        with ExitStack() as locks:
            for participant in batch:
                locks.enter_context(_exclusive(participant))
            _run_batch(batch, settings, (out_dir, work_dir, log_dir), summary)
    return summary
