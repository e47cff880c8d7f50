import shutil

import pytest

from bids_eegfmri.simulate import write_dataset
from tests.app.running import short_scenario


@pytest.fixture(scope="session")
def two_people(tmp_path_factory):
    root = tmp_path_factory.mktemp("two_people") / "bids"
    write_dataset(root, [short_scenario(11), short_scenario(12)])
    return root


@pytest.fixture
def own_copy(two_people, tmp_path):
    return shutil.copytree(two_people, tmp_path / "bids")
