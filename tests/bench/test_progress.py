"""The progress line of calls from Python."""

import sys

from d2d_bench.support.progress import show_progress


def test_a_notebook_gets_a_line_that_is_erased_and_a_log_gets_nothing(monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    show_progress("mine", 1, 2)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    show_progress("mine", 1, 2)
    show_progress("mine", 2, 2)
    lines = [line for line in capsys.readouterr().out.split("\r") if line]
    assert [line.strip() for line in lines] == ["mine: 1/2", ""]
    assert len(lines[1]) >= len(lines[0])
