"""How a step ended, and which run it belongs to."""

import traceback
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from bids_eegfmri.common.errors import AppError, InputOutputError
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.dataset.writing import output_error

Stage = Literal["timing", "eeg", "spikes", "motion", "glm", "electrodes"]


@dataclass(frozen=True)
class Unit:
    """What gets a metrics file and a verdict: a run, or a session's electrodes or joint model."""

    name: str
    kind: Literal["run", "electrodes", "combined"]
    metrics_path: Path
    sources: tuple[str, ...]


@dataclass(frozen=True)
class StepLabel:
    """``scan`` names the BOLD series where one EEG recording spans several."""

    unit: Unit
    stage: Stage
    name: str
    source: Path
    scan: str = ""

    def __str__(self) -> str:
        return f"{self.scan or self.unit.name}: {self.name}"


@dataclass(kw_only=True)
class StepOutput:
    """What a step function returns; ``products`` are its files in the output folder."""

    records: list[StepRecord]
    products: list[Path] = field(default_factory=list)


@dataclass(frozen=True)
class Failure:
    message: str
    exit_code: int
    details: str = ""


@dataclass
class Outcome:
    """A step's result without its arrays. A step whose input failed is ``skipped``."""

    label: StepLabel
    key: str = ""
    records: list[StepRecord] = field(default_factory=list)
    products: dict[Path, str] = field(default_factory=dict)
    failure: Failure | None = None
    skipped: bool = False
    library_messages: str = ""
    run_id: str = ""
    seconds: float = 0.0

    @property
    def succeeded(self) -> bool:
        return self.failure is None and not self.skipped


def explain(error: BaseException, source: Path | None, written: Path) -> Failure:
    """One message for any error; ``written`` is the folder to blame for a system error."""
    details = "".join(traceback.format_exception(error))
    if isinstance(error, OSError) and error.errno:
        error = output_error(error, Path(error.filename or written))
    elif isinstance(error, MemoryError):
        error = InputOutputError("The memory ran out", "Allow more memory, or lower --nprocs.")
    if isinstance(error, AppError):
        named = type(error)(error.cause, error.remedy, error.path or source)
        return Failure(str(named), error.exit_code, details)
    unexpected = AppError(
        f"Unexpected failure ({type(error).__name__}: {error})",
        "This is a fault in bids-eegfmri; please report it with the log from the logs folder.",
        source,
    )
    return Failure(str(unexpected), unexpected.exit_code, details)
