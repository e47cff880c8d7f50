"""What --dry-run prints: the decisions that a real run would take, with nothing written."""

from collections.abc import Iterator
from pathlib import Path

from bids_eegfmri.common.records import Notice
from bids_eegfmri.dataset.model import EegRun, Plan
from bids_eegfmri.dataset.recording import open_recording
from bids_eegfmri.settings.catalogue import Settings
from bids_eegfmri.workflows.eeg_chain import time_volumes
from bids_eegfmri.workflows.outcome import Failure, explain
from bids_eegfmri.workflows.participant import nothing_to_do, plan_participants


def _notice_lines(notices: list[Notice]) -> Iterator[str]:
    for notice in dict.fromkeys(notices):
        yield f"  {'note' if notice.level == 'info' else 'warning'}: {notice.text}"


def _describe_run(run: EegRun, settings: Settings) -> Iterator[str]:
    for bold in run.bolds:
        scan = bold.timing
        yield f"  BOLD: {bold.path.name}, {scan.n_volumes} volumes, TR {scan.tr_s:g} s"
    if not run.bolds:
        yield "  BOLD: none"
    recording = open_recording(run, settings.channels)
    source, channels = recording.source, recording.channels
    yield f"  recording: {source.n_samples / source.sfreq:.1f} s at {source.sfreq:g} Hz"
    for role in dict.fromkeys(channels.roles):
        names = [channels.names[index] for index in channels.picks(role)]
        listed = ", ".join(names if len(names) <= 8 else [*names[:3], "...", names[-1]])
        yield f"  {role} channels ({len(names)}): {listed}"
    timing = time_volumes(recording, [bold.timing for bold in run.bolds], settings.timing)
    marker = timing.marker
    yield "  volume marker: " + (
        f"'{marker.label}' in {marker.origin}, {len(marker.onsets_s)} events" if marker else "none"
    )
    if len(timing.onsets_s):
        yield (
            f"  volumes: {len(timing.onsets_s)} from {timing.onsets_s[0]:.3f} s, "
            f"TR {timing.tr_s:.4f} s, {int((timing.volume >= 0).sum())} of them numbered; "
            f"timed from {' and '.join(dict.fromkeys(timing.source))}"
        )
    yield f"  gradient artifact: {'present' if timing.has_artifact else 'not found'}"
    yield from _notice_lines([*recording.record.notices, *timing.record.notices])


def describe_plan(
    plan: Plan, settings: Settings, out_dir: Path, failures: list[Failure]
) -> Iterator[str]:
    """Lines to print; what would fail is added to ``failures``."""
    participants = list(plan_participants(plan, settings, out_dir, out_dir, "dry-run"))
    if not participants:
        raise nothing_to_do(settings)
    for session in plan.sessions:
        for run in session.eeg_runs:
            yield run.path.name
            try:
                yield from _describe_run(run, settings)
            except Exception as error:
                failures.append(explain(error, run.path, out_dir))
                yield "  cannot be read: see below"
        paired = {bold.stem for run in session.eeg_runs for bold in run.bolds}
        for other in (*session.bold_runs, *session.anatomy):
            if other.stem not in paired or other.suffix != "bold":
                yield other.path.name + (" (no EEG)" if other.suffix == "bold" else "")
    yield "Would run:"
    for participant in participants:
        failures += filter(None, (refusal.failure for refusal in participant.refusals))
        names: dict[str, list[str]] = {}
        for step in participant.graph.steps.values():
            names.setdefault(step.label.scan or step.label.unit.name, []).append(step.label.name)
        for unit, steps in names.items():
            yield f"  {unit}: {', '.join(steps)}"
