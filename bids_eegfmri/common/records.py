"""What a step says about its own work: the source of the log, the metrics and the report."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

Level = Literal["info", "warning", "severe"]


@dataclass(frozen=True)
class Notice:
    """A decision (info), a fallback or doubt (warning), or a reason not to trust (severe)."""

    level: Level
    text: str


@dataclass(frozen=True)
class Figure:
    """A PNG in the derivatives, with a caption that says what to look for."""

    path: Path
    title: str
    caption: str


@dataclass(frozen=True)
class Table:
    """A small table for the report."""

    title: str
    columns: tuple[str, ...]
    rows: tuple[tuple[Any, ...], ...]


@dataclass
class StepRecord:
    """The method that a step chose, why, and how well it went.

    Metric names carry their units (``residual_uv``); values are numbers, text, None, or small
    lists and dicts of them. ``description`` is the step's sentence or two in the methods paragraph.
    """

    step: str
    method: str
    reason: str = ""
    metrics: dict[str, Any] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    description: str = ""
    references: list[str] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)

    def info(self, text: str) -> None:
        self.notices.append(Notice("info", text))

    def warn(self, text: str) -> None:
        self.notices.append(Notice("warning", text))

    def severe(self, text: str) -> None:
        self.notices.append(Notice("severe", text))
