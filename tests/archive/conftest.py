import pytest

from tests.archive import damage


@pytest.fixture(scope="session")
def two_nights(tmp_path_factory):
    return damage.build(tmp_path_factory.mktemp("two_nights"))


@pytest.fixture
def archive(two_nights, tmp_path):
    """That archive, to change. Replace its files and do not write into them: they are links."""
    return damage.linked_copy(two_nights, tmp_path / "archive")
