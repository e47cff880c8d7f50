"""What the libraries must be told before they are imported."""

import atexit
import gc
import os
import shutil
import tempfile
from pathlib import Path

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


def _has_usable_home() -> bool:
    try:
        home = Path.home()
    except RuntimeError:
        return False
    return home.is_dir() and os.access(home, os.W_OK)


def prepare_environment() -> None:
    # One thread per library keeps --nprocs true, and the numbers the same on any machine size.
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    os.environ.update(NIPYPE_NO_ET="1", NO_ET="1", MPLBACKEND="Agg", MNE_LOGGING_LEVEL="ERROR")
    # Searching the libraries' objects for garbage costs a second at the start and one at the end.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if not _has_usable_home():
        try:
            home = tempfile.mkdtemp(prefix="bids-eegfmri-home-")
        except OSError:
            return
        os.environ["HOME"] = home
        atexit.register(shutil.rmtree, home, ignore_errors=True)
