"""Files that show where people were can be read by their owner alone."""

import os

import pytest

from aisleway.files.durable import atomic_write
from aisleway.files.spool import Spool
from streams.live.checkpoints import CheckpointFiles


@pytest.fixture(autouse=True)
def _generous_umask():
    before = os.umask(0)
    yield
    os.umask(before)


def modes(folder):
    return sorted(path.stat().st_mode & 0o777 for path in folder.rglob("*") if path.is_file())


def test_a_spools_files_are_for_their_owner_alone(tmp_path):
    spool = Spool(tmp_path, 1 << 20)
    spool.put(b"whole\n", 1)
    spool.append(b"growing")
    spool.quarantine([b"rejected"], "a cause")
    spool.close()
    assert modes(tmp_path) == [0o600] * 4  # The fourth is the lock file.


def test_a_checkpoint_is_for_its_owner_alone_in_a_folder_that_others_may_read(tmp_path):
    tmp_path.chmod(0o755)
    checkpoints = CheckpointFiles(tmp_path)
    checkpoints.write({"shop": b"state"}, 0.0)
    checkpoints.wait()
    assert modes(tmp_path) == [0o600]


def test_a_private_file_takes_no_mode_from_the_old_one_or_from_what_a_crash_left(tmp_path):
    for name in ("key", ".key"):
        (tmp_path / name).write_text("old")
    with atomic_write(tmp_path / "key", private=True) as unfinished:
        unfinished.write_text("new")
    assert (modes(tmp_path), (tmp_path / "key").read_text()) == ([0o600], "new")
