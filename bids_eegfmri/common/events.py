"""Things that happen at a time, in seconds from the first sample of the source recording."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Event:
    """A marker, an annotation or a ``BAD_*`` span."""

    onset_s: float
    duration_s: float
    label: str


@dataclass(frozen=True)
class MarkerSeries:
    """All events of one name from one place, such as ``R128`` in the file's annotations."""

    label: str
    origin: str
    onsets_s: np.ndarray


@dataclass(frozen=True)
class Spike:
    """An epileptiform event; ``source`` is ``marked`` or ``detected``."""

    onset_s: float
    duration_s: float
    trial_type: str
    source: str
    score: float | None = None


def span_mask(spans: Iterable[Event], sfreq: float, n_samples: int) -> np.ndarray:
    """True at the samples that a span covers."""
    mask = np.zeros(n_samples, dtype=bool)
    for span in spans:
        start = int(np.floor(span.onset_s * sfreq + 1e-6))
        stop = int(np.ceil((span.onset_s + span.duration_s) * sfreq - 1e-6))
        mask[max(start, 0) : max(stop, 0)] = True
    return mask


def mask_spans(mask: np.ndarray, sfreq: float, label: str) -> list[Event]:
    """One span for each stretch of True."""
    edges = np.flatnonzero(np.diff(mask.astype(np.int8), prepend=0, append=0))
    return [Event(float(a / sfreq), float((b - a) / sfreq), label) for a, b in edges.reshape(-1, 2)]
