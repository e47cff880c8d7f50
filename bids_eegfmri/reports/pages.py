"""Self-contained HTML from metrics and figures. Every text is escaped, and no script is used."""

import base64
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader

from bids_eegfmri import __version__
from bids_eegfmri.common.records import Notice
from bids_eegfmri.reports import wording
from bids_eegfmri.reports.group_table import OUTLIER_RULE, RunRow
from bids_eegfmri.reports.verdict import MEANINGS

Document = Mapping[str, Any]
FigureReader = Callable[[str], bytes | None]

_KIND_SUFFIXES = {"run": "", "combined": ", runs combined", "electrodes": ", electrodes"}
_PROCESSING_ORDER = ("input", "volumes", "gradient", "heartbeats", "bcg_profile", "bcg", "output")


def anchor(document: Document) -> str:
    suffix = "" if document["kind"] == "run" else f"_{document['kind']}"
    return quote(document["name"] + suffix, safe="")


def document_title(document: Document) -> str:
    return document["name"] + _KIND_SUFFIXES[document["kind"]]


def _sorted_steps(document: Document, order: Sequence[str]) -> list[Any]:
    rank = {step: index for index, step in enumerate(dict.fromkeys(order))}
    return sorted(document["steps"].values(), key=lambda e: rank.get(e["step"], len(rank)))


def _methods(documents: Sequence[Document]) -> dict[str, Any]:
    """Runs that were treated alike share a paragraph."""
    paragraphs: dict[str, list[str]] = {}
    references: set[str] = set()
    for document in documents:
        steps = _sorted_steps(document, [*_PROCESSING_ORDER, *wording.STEP_TITLES])
        if text := " ".join(dict.fromkeys(s["description"] for s in steps if s["description"])):
            paragraphs.setdefault(text, []).append(document_title(document))
        references.update(reference for step in steps for reference in step["references"])
    return {"paragraphs": paragraphs, "references": sorted(references)}


def _render(template: str, **context: Any) -> str:
    environment = Environment(
        loader=PackageLoader("bids_eegfmri.reports"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        anchor=anchor,
        base64=lambda content: base64.b64encode(content).decode(),
        document_title=document_title,
        headlines=wording.headlines,
        logs=lambda d: sorted({step["log"] for step in d["steps"].values() if step.get("log")}),
        metric_rows=wording.metric_rows,
        ordered_steps=lambda document: _sorted_steps(document, list(wording.STEP_TITLES)),
        sentence=wording.sentence,
        step_title=wording.step_title,
        value=wording.format_value,
    )
    return environment.get_template(template).render(version=__version__, **context)


def participant_page(
    subject: str,
    documents: Sequence[Document],
    notices: Sequence[Notice],
    read_figure: FigureReader,
) -> str:
    documents = sorted(documents, key=lambda d: (list(_KIND_SUFFIXES).index(d["kind"]), d["name"]))
    return _render(
        "participant.html",
        title=f"sub-{subject}",
        documents=documents,
        notices=notices,
        meanings=MEANINGS,
        read_figure=read_figure,
        **_methods(documents),
    )


def group_page(
    rows: list[RunRow],
    others: list[RunRow],
    steps: Sequence[Mapping[str, Any]],
    notices: Sequence[Notice],
    read_figure: FigureReader,
) -> str:
    """``others`` are the electrodes and combined models, which are listed only if in doubt."""
    return _render(
        "group.html",
        title="Group",
        rows=rows,
        others=others,
        counts=Counter(row.verdict for row in rows),
        columns=[
            h for h in wording.HEADLINES if any(r.metrics.get(h.column) is not None for r in rows)
        ],
        outlier_rule=OUTLIER_RULE,
        steps=steps,
        notices=notices,
        read_figure=read_figure,
        **_methods([{"name": "Group", "kind": "run", "steps": dict(enumerate(steps))}]),
    )
