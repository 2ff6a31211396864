"""Locks, table formats and workers."""

import csv
import errno
import io
import signal
from unittest import mock

import pytest

from d2d_bench.support.process_pool import workers
from d2d_bench.support.table_formats import Table, to_csv, to_latex, to_markdown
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


@pytest.mark.parametrize("end", ["\r", "\n", "\r\n", "\x0b", "\x85", "\u2028"])
def test_a_line_end_in_a_name_starts_no_row(end):
    names = [f"x{end}=1+1", f"{end}=1+1"]
    assert list(csv.reader(io.StringIO(to_csv(names, [[-1, "y"]]), newline=""))) == [
        [names[0], f"'{names[1]}"],
        ["-1", "y"],
    ]
    for written in (to_markdown, to_latex):
        odd, plain = (written(Table(cells, [cells])).splitlines() for cells in (names, ["x", "y"]))
        assert len(odd) == len(plain)


def test_workers_leave_interrupts_to_their_parent():
    with workers(2) as starmap:
        assert list(starmap(signal.getsignal, [(signal.SIGINT,)] * 2)) == [signal.SIG_IGN] * 2
