"""A participant's Nipype workflow, put together from step functions."""

import hashlib
import math
import re
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node, Workflow

from bids_eegfmri.workflows import store
from bids_eegfmri.workflows.interface import (
    OUTCOME_FILE,
    VALUE_FILE,
    Call,
    OutcomeOf,
    RunStep,
    Use,
    product_stamp,
)
from bids_eegfmri.workflows.outcome import Outcome, StepLabel

ROOT_WORKFLOW = "bids_eegfmri"


def safe_name(text: str) -> str:
    """A name that stays a name in folders and job scripts, and differs where the text does."""
    name = re.sub(r"[^A-Za-z0-9_-]", "_", text)
    if name == text and len(name) <= 120:
        return name
    return f"{name[:110]}_{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:8]}"


@dataclass(frozen=True)
class Step:
    """A node of the graph, as later steps refer to it."""

    name: str
    label: StepLabel
    key: str
    folder: Path
    upstream: tuple[str, ...]

    def use(self, *part: str, optional: bool = False) -> Use:
        return Use(self.name, part, optional)

    def outcome(self) -> Outcome | None:
        """What the node left in its folder, if that is whole and from the same arguments."""
        try:
            outcome = store.load(self.folder / OUTCOME_FILE)
        except Exception:  # Cut short by a kill, or written by another release.
            return None
        return outcome if outcome.key == self.key else None

    def is_reusable(self) -> bool:
        outcome = self.outcome()
        value = self.folder / VALUE_FILE
        return (
            outcome is not None
            and outcome.succeeded
            and value.exists()
            and value.with_suffix(".arrays").exists()
            and all(product_stamp(path) == stamp for path, stamp in outcome.products.items())
        )


class StepGraph:
    def __init__(self, subject: str, work_dir: Path, run_id: str):
        self.workflow = Workflow(safe_name(f"sub-{subject}"))
        self.folder = work_dir / ROOT_WORKFLOW / self.workflow.name
        self.run_id = run_id
        self.steps: dict[str, Step] = {}
        self._nodes: dict[str, Node] = {}

    def add(
        self,
        label: StepLabel,
        function: Callable[..., Any],
        arguments: dict[str, Any],
        *,
        mem_gb: float,
        n_threads: int | None = None,
        also_reads: Sequence[Path] = (),
        reusable: bool = True,
    ) -> Step:
        """A node that calls ``function(**arguments)``, after the nodes that those refer to."""
        name = safe_name(f"{label.scan or label.unit.name}_{label.name}".replace(" ", "_"))
        given = [i for a in arguments.values() for i in (a if isinstance(a, list) else [a])]
        upstream = list(dict.fromkeys(a.node for a in given if isinstance(a, Use | OutcomeOf)))
        # The label counts by its text: the metrics file that it names is an output.
        identity = [repr(label), function.__qualname__, arguments, list(also_reads)]
        key = store.cache_key(identity) if reusable else self.run_id
        if n_threads:
            arguments = arguments | {"n_threads": n_threads}
        interface = RunStep(Call(label, function, arguments, self.run_id), key, upstream)
        node = Node(interface, name=name, mem_gb=mem_gb, n_procs=n_threads or 1)
        node.plugin_args = {
            "sbatch_args": f"--mem={math.ceil(mem_gb * 1024)}M --cpus-per-task={n_threads or 1}"
        }
        self.workflow.add_nodes([node])
        for earlier in upstream:
            self.workflow.connect(self._nodes[earlier], "outcome", node, f"from_{earlier}")
        self._nodes[name] = node
        self.steps[name] = Step(name, label, key, self.folder / name, tuple(upstream))
        return self.steps[name]

    def discard_invalid(self) -> None:
        """Forget steps that failed or whose outputs were lost or changed, and all after them."""
        discarded: set[str] = set()
        for step in self.steps.values():
            if discarded.intersection(step.upstream) or not step.is_reusable():
                discarded.add(step.name)
        # Last first, so that a kill never leaves a result whose inputs are gone.
        for step in reversed(self.steps.values()):
            if step.name in discarded and step.folder.exists():
                shutil.rmtree(step.folder)
