"""What an invocation does: a dry run, the participant level or the group level."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from bids_eegfmri import __version__
from bids_eegfmri.cli.logs import file_log, log
from bids_eegfmri.cli.parser import Invocation
from bids_eegfmri.common.errors import CannotCreateError, MissingInputError
from bids_eegfmri.dataset import report_files
from bids_eegfmri.dataset.model import Plan
from bids_eegfmri.dataset.writing import check_output, prepare_output, write_text
from bids_eegfmri.settings.catalogue import all_options
from bids_eegfmri.settings.toml_file import format_settings
from bids_eegfmri.workflows.messages import log_notices
from bids_eegfmri.workflows.outcome import Failure


def _check_paths(invocation: Invocation) -> None:
    if not invocation.bids_dir.is_dir():
        raise MissingInputError(
            "There is no such folder",
            "Give the root of a BIDS dataset; in a container, mount it.",
            invocation.bids_dir,
        )
    for option in all_options():
        path = getattr(getattr(invocation.settings, option.section), option.name)
        if isinstance(path, Path) and option.name != "work_dir" and not path.exists():
            raise MissingInputError("It does not exist", f"Check {option.flag}.", path)
    check_output(invocation.output_dir, invocation.bids_dir)


def _work_dir(invocation: Invocation) -> Path:
    chosen = invocation.settings.execution.work_dir
    if chosen is None:
        return report_files.default_work_dir(invocation.output_dir)
    folder, raw = chosen.resolve(), invocation.bids_dir
    if folder.is_relative_to(raw) and not folder.is_relative_to(raw / "derivatives"):
        raise CannotCreateError(
            "The work folder lies in the input dataset, which is never written to",
            "Choose a --work-dir outside it.",
            chosen,
        )
    return folder


def _start_log(invocation: Invocation, command: str, open_logs: ExitStack) -> Path:
    prepare_output(invocation.output_dir, invocation.bids_dir)
    log_dir = report_files.new_log_dir(invocation.output_dir)
    write_text(log_dir / "settings.toml", format_settings(invocation.settings))
    open_logs.enter_context(file_log(log_dir / "bids-eegfmri.log"))
    log.debug("bids-eegfmri %s: %s", __version__, command)
    return log_dir


def _read_dataset(invocation: Invocation) -> Plan:
    from bids_eegfmri.dataset.plan import plan_dataset
    from bids_eegfmri.dataset.validation import validate

    selection = invocation.settings.selection
    if selection.skip_bids_validation:
        return plan_dataset(invocation.bids_dir, selection)
    # The validator is a process of its own, so it can run while the libraries load.
    with ThreadPoolExecutor(1) as pool:
        validation = pool.submit(validate, invocation.bids_dir, selection.participant_label)
        try:
            plan = plan_dataset(invocation.bids_dir, selection)
            import_module("bids_eegfmri.workflows.participant")
            if "eeg" in invocation.settings.execution.steps:
                import_module("bids_eegfmri.workflows.eeg_figure_steps")
        finally:
            notices = validation.result()
    return replace(plan, notices=(*notices, *plan.notices))


def _dry_run(invocation: Invocation) -> list[Failure]:
    plan = _read_dataset(invocation)
    from bids_eegfmri.workflows.dry_run import describe_plan

    log_notices(plan.notices)
    failures: list[Failure] = []
    for line in describe_plan(plan, invocation.settings, invocation.output_dir, failures):
        log.info("%s", line)
    return failures


def _participant_level(invocation: Invocation, command: str, open_logs: ExitStack) -> list[Failure]:
    work_dir = _work_dir(invocation)
    plan = _read_dataset(invocation)
    from bids_eegfmri.workflows.engine import choose_plugin
    from bids_eegfmri.workflows.participant import run_participants

    choose_plugin(invocation.settings.execution, work_dir)
    log_dir = _start_log(invocation, command, open_logs)
    log_notices(plan.notices)
    summary = run_participants(plan, invocation.settings, invocation.output_dir, work_dir, log_dir)
    for name, verdict in summary.verdicts:
        log.info("%s: %s", name, verdict)
    for report in summary.reports:
        log.info("Report: %s", report)
    return summary.failures


def _group_level(invocation: Invocation, command: str, open_logs: ExitStack) -> list[Failure]:
    from bids_eegfmri.workflows import group

    subjects = group.select_subjects(invocation.output_dir, invocation.settings.selection)
    if invocation.dry_run:
        log.info("Would summarise the outputs of %s.", ", ".join(f"sub-{s}" for s in subjects))
        return []
    _start_log(invocation, command, open_logs)
    failures = group.run_group(
        invocation.bids_dir, invocation.output_dir, subjects, invocation.settings
    )
    log.info("Report: %s", report_files.group_report_path(invocation.output_dir))
    return failures


def run(invocation: Invocation, command: str, open_logs: ExitStack) -> list[Failure]:
    """The log file is entered into ``open_logs``, so that it also gets the caller's last words."""
    _check_paths(invocation)
    if invocation.level == "group":
        return _group_level(invocation, command, open_logs)
    if invocation.dry_run:
        return _dry_run(invocation)
    return _participant_level(invocation, command, open_logs)
