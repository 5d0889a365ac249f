import pytest

from tests.training import small


@pytest.fixture(scope="session")
def unbroken_folder(pair, made_once):
    """A small fit that nothing interrupted."""
    return made_once("unbroken", lambda out: small.fit(pair, out=out))
