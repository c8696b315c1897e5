import pytest

from tests.aisleway.written_files import write_site


@pytest.fixture
def folder(tmp_path):
    return write_site(tmp_path)
