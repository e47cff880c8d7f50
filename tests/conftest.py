import os
from pathlib import Path

import pytest

# Tests run in parallel, a core each.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# Some tests use Nipype without the command, which turns its version check off.
os.environ.update(NIPYPE_NO_ET="1", NO_ET="1")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("BIDS_EEGFMRI_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("BIDS_EEGFMRI_TEST_DATA does not name the folder of real recordings")
    return Path(folder).resolve()
