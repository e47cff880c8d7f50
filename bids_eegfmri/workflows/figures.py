"""Saving a figure into the derivatives."""

from pathlib import Path
from typing import TYPE_CHECKING

from bids_eegfmri.common.records import Figure
from bids_eegfmri.dataset.writing import atomic

if TYPE_CHECKING:
    import matplotlib.figure


def save_figure(figure: "matplotlib.figure.Figure", path: Path, title: str, caption: str) -> Figure:
    with atomic(path) as temporary:
        figure.savefig(temporary, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    return Figure(path, title, caption)
