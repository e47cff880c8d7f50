"""Clean EEG recorded during fMRI. What ``__all__`` lists is public; all else is internal."""

from typing import TYPE_CHECKING, Any

from bids_eegfmri.common.errors import AppError

if TYPE_CHECKING:
    from bids_eegfmri.api import CleanResult, clean

__version__ = "0.1.0"
__all__ = ["AppError", "CleanResult", "__version__", "clean"]


def __getattr__(name: str) -> Any:
    # Loaded on demand: the commands must set the libraries' threads before those are imported.
    if name in ("CleanResult", "clean"):
        from bids_eegfmri import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
