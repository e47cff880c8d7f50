"""Running the graphs with Nipype: plugins, progress, and workers that die."""

import gc
import logging
import multiprocessing
import os
import re
import shutil
import threading
import time
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from pathlib import Path
from typing import Any

from nipype.pipeline import plugins
from nipype.pipeline.engine import Workflow

from bids_eegfmri.common.errors import AppError, UsageError
from bids_eegfmri.settings.catalogue import did_you_mean
from bids_eegfmri.settings.execution import ExecutionSettings
from bids_eegfmri.workflows.graph import ROOT_WORKFLOW, Step, StepGraph
from bids_eegfmri.workflows.messages import log_notices
from bids_eegfmri.workflows.outcome import Failure, Outcome, explain

log = logging.getLogger(__name__)

_LOCAL_PLUGINS = ("Linear", "MultiProc")
# The others submit a whole graph and return at once, before there is anything to report.
_CLUSTER_COMMANDS = {
    "SLURM": "sbatch",
    "SGE": "qsub",
    "PBS": "qsub",
    "LSF": "bsub",
    "OAR": "oarsub",
    "Condor": "condor_qsub",
}


def choose_plugin(settings: ExecutionSettings, work_dir: Path) -> str:
    if settings.plugin is None:
        return "Linear" if settings.cores() == 1 else "MultiProc"
    known = {name.lower(): name for name in (*_LOCAL_PLUGINS, *_CLUSTER_COMMANDS)}
    name = known.get(settings.plugin.lower())
    if name is None:
        raise UsageError(
            f"--plugin {settings.plugin} is not a Nipype plugin that waits for its jobs",
            did_you_mean(settings.plugin, known.values()) + f"Give {', '.join(known.values())}.",
        )
    if name in _CLUSTER_COMMANDS:
        if not re.fullmatch(r"[\w./+@:=,-]+", str(work_dir)):
            raise UsageError(
                "Nipype puts the work folder's path into job scripts without quoting it",
                "Give a --work-dir without spaces or punctuation that a shell would act on.",
                work_dir,
            )
        if shutil.which(_CLUSTER_COMMANDS[name]) is None:
            raise UsageError(
                f"--plugin {name} needs the command {_CLUSTER_COMMANDS[name]}, which is not found",
                "Run this on the cluster's login node, outside a container.",
            )
    return name


def _exit_with_parent(parent: int) -> None:
    """A worker that outlived a killed command would write into its rerun's folders."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class ProcessPoolPlugin(plugins.MultiProcPlugin):
    """MultiProc, except that a killed worker fails its node; Nipype would wait for ever."""

    def __init__(self, plugin_args: dict[str, Any]):
        super().__init__(plugin_args)
        self._new_pool()

    def _new_pool(self) -> None:
        self.pool.shutdown(wait=False)
        # Forked workers start with the libraries loaded; only Linux forks safely.
        method = "fork" if os.uname().sysname == "Linux" else "spawn"
        self.pool: ProcessPoolExecutor = ProcessPoolExecutor(
            self.processors, multiprocessing.get_context(method), _exit_with_parent, (os.getpid(),)
        )

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        try:
            return super()._submit_job(node, updatehash)
        except BrokenExecutor:
            self._new_pool()
            return super()._submit_job(node, updatehash)

    def _async_callback(self, future: Any) -> None:
        """Results are taken from the futures themselves."""

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        future = self._task_obj[taskid]
        return future.result() if future.done() else None


class _LoggedCrashes:
    """Nipype's crash report itself fails for a node that was killed, and ends all other work."""

    def _report_crash(self, node: Any, result: dict[str, Any] | None = None) -> str:
        log.debug("%s crashed: %s", node.name, "".join(result["traceback"]) if result else "")
        return "the log"


class _Progress:
    """Nipype's status callback: a line for each finished step, with what it has to say."""

    def __init__(self, graphs: Sequence[StepGraph]):
        self.steps = {name: step for graph in graphs for name, step in graph.steps.items()}
        self.run_id = graphs[0].run_id
        self.outcomes: dict[str, Outcome] = {}
        self.crashed: list[Step] = []

    def __call__(self, node: Any, status: str) -> None:
        step = self.steps[node.name]
        if status == "start":
            log.debug("%s started", step.label)
            return
        outcome = step.outcome() if status == "end" else None
        if outcome is None:
            self.crashed.append(step)
            return
        self.outcomes[step.name] = outcome
        if outcome.succeeded:
            state = f"{outcome.seconds:.1f} s" if outcome.run_id == self.run_id else "reused"
        else:
            state = "failed" if outcome.failure else "skipped"
        log.info("[%d/%d] %s (%s)", len(self.outcomes), len(self.steps), step.label, state)
        for record in outcome.records:
            if record.method:
                log.debug("%s: method %s. %s", step.label, record.method, record.reason)
            log_notices(record.notices, f"{step.label}: ")
        if outcome.library_messages.strip():
            log.debug("%s: %s", step.label, outcome.library_messages.strip())


def _crash_failure(step: Step, error: Exception | None, work_dir: Path) -> Failure:
    """Steps catch their own errors, so here Nipype could not write, or the process was ended."""
    try:
        probe = step.folder.parent / "probe"
        probe.write_bytes(bytes(2**16))
        probe.unlink()
    except OSError as unwritable:
        return explain(unwritable, work_dir, work_dir)
    ended = AppError(
        f"The process of the step '{step.label.name}' was ended, most often for lack of memory "
        "or, on a cluster, of time",
        "Allow more, or lower --nprocs, and run the same command again; the log has the details.",
        step.label.source,
    )
    return Failure(str(ended), ended.exit_code, repr(error))


def _is_one_chain(graphs: Sequence[StepGraph]) -> bool:
    """One recording's EEG steps follow each other, so workers would only add their memory."""
    labels = [step.label for graph in graphs for step in graph.steps.values()]
    recordings = {label.source for label in labels if label.stage == "eeg"}
    return len(recordings) == 1 and {label.stage for label in labels} <= {"timing", "eeg", "spikes"}


def run_graphs(
    graphs: Sequence[StepGraph], settings: ExecutionSettings, work_dir: Path, log_dir: Path
) -> dict[str, Outcome]:
    """An outcome for every step, by its name."""
    plugin = choose_plugin(settings, work_dir)
    if settings.plugin is None and _is_one_chain(graphs):
        plugin = "Linear"
    root = Workflow(ROOT_WORKFLOW, base_dir=str(work_dir))
    root.add_nodes([graph.workflow for graph in graphs])
    root.config["execution"] = {
        "crashdump_dir": str(log_dir),
        "crashfile_format": "txt",
        "create_report": "false",
        "remove_unnecessary_outputs": "false",
        "remove_node_directories": "false",
        "stop_on_first_crash": "false",
        "hash_method": "content",
        "poll_sleep_duration": 2 if plugin in _CLUSTER_COMMANDS else 0.02,
    }
    progress = _Progress(graphs)
    arguments: dict[str, Any] = {"n_procs": settings.cores(), "raise_insufficient": False}
    if settings.memory_gb():
        arguments["memory_gb"] = settings.memory_gb()
    arguments |= settings.plugin_arguments() | {"status_callback": progress}
    # Nipype names cluster jobs after it.
    os.environ.setdefault("LOGNAME", "user")
    base = ProcessPoolPlugin if plugin == "MultiProc" else getattr(plugins, f"{plugin}Plugin")
    runner = type(base.__name__, (_LoggedCrashes, base), {})
    _route_nipype_log()
    crash = None
    # Nipype collects garbage at every poll, which would keep a core busy with the libraries.
    gc.freeze()
    try:
        root.run(plugin=runner(plugin_args=arguments))
    except Exception as error:
        if not progress.crashed:
            raise
        crash = error
    finally:
        gc.unfreeze()
    for step in progress.crashed:
        failure = _crash_failure(step, crash, work_dir)
        progress.outcomes[step.name] = Outcome(step.label, failure=failure)
    return {
        name: progress.outcomes.get(name) or Outcome(step.label, skipped=True)
        for name, step in progress.steps.items()
    }


class _ToDebugLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        log.debug("Nipype: %s", record.getMessage())


def _route_nipype_log() -> None:
    logger = logging.getLogger("nipype")
    logger.handlers = [_ToDebugLog(logging.WARNING)]
    logger.propagate = False
