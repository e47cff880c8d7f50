"""What a benchmark returns, and how it is stored and printed.

A module `benchmarks/<name>.py` has `run(quick: bool) -> list[Section]`.
"""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

DataKind = Literal["real", "hybrid", "simulated"]


@dataclass(frozen=True)
class Target:
    """The closed range in which a figure has to lie."""

    low: float | None = None
    high: float | None = None

    def met_by(self, value: float) -> bool:
        return (
            not math.isnan(value)
            and (self.low is None or value >= self.low)
            and (self.high is None or value <= self.high)
        )

    def __str__(self) -> str:
        if self.low is None:
            return f"≤ {self.high:g}"
        if self.high is None:
            return f"≥ {self.low:g}"
        return f"{self.low:g}" if self.low == self.high else f"{self.low:g} to {self.high:g}"


def at_most(limit: float) -> Target:
    return Target(high=limit)


def at_least(limit: float) -> Target:
    return Target(low=limit)


@dataclass(frozen=True)
class Row:
    """One figure of ours. NaN means that it could not be measured, which misses any target."""

    case: str
    measure: str  # with its unit: "Sensitivity (%)"
    value: float
    data: DataKind
    target: Target | None = None
    others: dict[str, float] = field(default_factory=dict)  # column title -> a peer's figure
    digits: int = 2

    @property
    def verdict(self) -> str:
        if self.target is None:
            return ""
        return "met" if self.target.met_by(self.value) else "missed"


@dataclass(frozen=True)
class Section:
    """One table. `note` is the method in a few sentences, or why there are no rows."""

    title: str
    rows: list[Row]
    note: str = ""

    def to_json(self) -> dict[str, Any]:
        stored = asdict(self)
        for row in stored["rows"]:
            row["value"] = float(row["value"])
            row["others"] = {name: float(value) for name, value in row["others"].items()}
        return stored

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Section":
        rows = [
            Row(**{**row, "target": row["target"] and Target(**row["target"])})
            for row in stored["rows"]
        ]
        return cls(stored["title"], rows, stored["note"])

    def markdown(self) -> str:
        parts = [f"### {self.title}", self.note, self._table() if self.rows else ""]
        return "\n\n".join(part for part in parts if part)

    def _table(self) -> str:
        others = list(dict.fromkeys(name for row in self.rows for name in row.others))
        lines = [["Case", "Data", "Measure", "Ours", *others, "Target", "Result"]]
        previous = None
        for row in self.rows:
            label = [row.case, row.data]
            lines.append(
                [
                    *(["", ""] if label == previous else label),
                    row.measure,
                    _number(row.value, row.digits),
                    *(_number(row.others.get(name), row.digits) for name in others),
                    str(row.target or ""),
                    "**missed**" if row.verdict == "missed" else row.verdict,
                ]
            )
            previous = label
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def merged(sections: Iterable[Section]) -> list[Section]:
    """Sections of one title as one, in order of first appearance."""
    by_title: dict[str, list[Section]] = {}
    for section in sections:
        by_title.setdefault(section.title, []).append(section)
    return [
        Section(
            title,
            [row for part in parts for row in part.rows],
            " ".join(dict.fromkeys(part.note for part in parts)),
        )
        for title, parts in by_title.items()
    ]


def _number(value: float | None, digits: int) -> str:
    if value is None:
        return ""
    return "failed" if math.isnan(value) else f"{value:.{digits}f}"
