import pytest

from tests.training import small


@pytest.fixture(scope="package")
def unbroken_folder(pair, tmp_path_factory):
    """A small fit that nothing interrupted."""
    folder = tmp_path_factory.mktemp("unbroken") / "model"
    small.fit(pair, out=folder)
    return folder
