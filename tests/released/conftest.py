import pytest
from released.examples import Examples
from released.surface import RELEASES


@pytest.fixture(scope="session")
def examples(tmp_path_factory):
    return Examples(tmp_path_factory.mktemp("examples"), RELEASES[0] / "files" / "calibration-2.json")
