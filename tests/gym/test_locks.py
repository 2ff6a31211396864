"""One run at a time holds a folder, and a folder that cannot be locked gets a warning."""

import errno
from unittest import mock

import pytest

from d2d_gym.support.locks import FolderInUseError, claimed


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_folder_that_cannot_be_locked_is_used_with_a_warning(code, tmp_path, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", mock.Mock(side_effect=OSError(code, "no locks")))
    with pytest.warns(UserWarning, match="cannot be locked"), claimed(tmp_path):
        assert not [path for path in tmp_path.iterdir() if path.is_dir()]


def test_a_folder_is_held_for_its_block_alone(tmp_path):
    with claimed(tmp_path), pytest.raises(FolderInUseError), claimed(tmp_path):
        pass
    with claimed(tmp_path):
        assert not [path for path in tmp_path.iterdir() if path.is_dir()]
