"""The Nipype interface that runs one step function."""

import contextlib
import io
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, File, SimpleInterface, TraitedSpec, traits
from threadpoolctl import threadpool_limits

from bids_eegfmri.dataset.report_files import is_for_marking
from bids_eegfmri.workflows import store
from bids_eegfmri.workflows.outcome import Outcome, StepLabel, explain

OUTCOME_FILE = "outcome.pickle"
VALUE_FILE = "value.pickle"


@dataclass(frozen=True)
class Use:
    """Stands in a step's arguments for an earlier node's result, or a part of it.

    If that node failed, the step is skipped, unless the use is ``optional``: then it is None, or
    left out of its list.
    """

    node: str
    part: tuple[str, ...] = ()
    optional: bool = False


@dataclass(frozen=True)
class OutcomeOf:
    """Stands in a step's arguments for how an earlier node ended."""

    node: str


@dataclass(frozen=True)
class Call:
    label: StepLabel
    function: Callable[..., Any]
    arguments: dict[str, Any]
    run_id: str


def product_stamp(path: Path) -> str:
    return str(path.exists()) if is_for_marking(path) else store.file_stamp(path)


class _InputSpec(DynamicTraitedSpec):
    key = traits.Str(mandatory=True, desc="digest of the arguments, their files and the code")


class _OutputSpec(TraitedSpec):
    outcome = File(exists=True, desc="how the step ended; its value lies beside it")


class RunStep(SimpleInterface):
    """Turns a failure into an outcome, so that other runs and the report still go ahead."""

    input_spec = _InputSpec
    output_spec = _OutputSpec

    def __init__(self, call: Call, key: str, upstream: list[str]):
        super().__init__(key=key)
        self.call = call
        for name in upstream:
            self.inputs.add_trait(f"from_{name}", File(exists=True))
            # Traits drops a dynamic trait from copies unless it has been read once.
            getattr(self.inputs, f"from_{name}")

    def _run_interface(self, runtime: Any) -> Any:
        folder = Path(runtime.cwd)
        outcome = Outcome(self.call.label, self.inputs.key, run_id=self.call.run_id)
        started = time.perf_counter()
        printed = io.StringIO()
        with (
            warnings.catch_warnings(record=True) as caught,
            contextlib.redirect_stdout(printed),
            threadpool_limits(1),
        ):
            try:
                self._call_step(outcome, folder)
            except Exception as error:
                outcome.failure = explain(error, self.call.label.source, folder)
                # On a full disk this makes room for the outcome.
                (folder / VALUE_FILE).with_suffix(".arrays").unlink(missing_ok=True)
        outcome.library_messages = printed.getvalue() + "\n".join(str(w.message) for w in caught)
        outcome.seconds = time.perf_counter() - started
        store.save(folder / OUTCOME_FILE, outcome)
        self._results["outcome"] = str(folder / OUTCOME_FILE)
        return runtime

    def _call_step(self, outcome: Outcome, folder: Path) -> None:
        missing: list[tuple[Use, StepLabel]] = []
        arguments = {k: self._resolve(v, missing) for k, v in self.call.arguments.items()}
        if any(not use.optional for use, _ in missing):
            outcome.skipped = True
            return
        value = self.call.function(**arguments)
        outcome.records = value.records if hasattr(value, "records") else [value.record]
        outcome.products = {Path(path): product_stamp(Path(path)) for path in value.products}
        for label in dict.fromkeys(label for _, label in missing):
            for record in outcome.records[:1]:
                record.warn(f"Made without the result of a step that did not finish ({label}).")
        store.save(folder / VALUE_FILE, value)

    def _resolve(self, argument: Any, missing: list[tuple[Use, StepLabel]]) -> Any:
        if isinstance(argument, list):
            resolved = [self._resolve(item, missing) for item in argument]
            return [item for item in resolved if item is not None]
        if not isinstance(argument, Use | OutcomeOf):
            return argument
        path = Path(getattr(self.inputs, f"from_{argument.node}"))
        earlier = store.load(path)
        if isinstance(argument, OutcomeOf):
            return earlier
        if not earlier.succeeded:
            missing.append((argument, earlier.label))
            return None
        value = store.load(path.with_name(VALUE_FILE))
        for name in argument.part:
            value = value[name] if isinstance(value, dict) else getattr(value, name)
        return value
