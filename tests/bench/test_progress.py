"""The progress line of calls from Python, and that of the command in a log."""

import sys
from unittest import mock

from d2d_bench.cli import console
from d2d_bench.support.messages import show_progress


def test_a_terminal_gets_a_line_that_is_erased_and_a_log_gets_nothing(monkeypatch, capsys):
    show_progress("mine", 0, 2)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    show_progress("mine", 0, 2)
    show_progress("mine", 2, 2)
    lines = [line for line in capsys.readouterr().err.split("\r") if line]
    assert [line.strip() for line in lines] == ["mine: 0/2", ""]
    assert len(lines[1]) >= len(lines[0])


def test_a_notebooks_cell_gets_one_output_with_few_updates(monkeypatch):
    ipython, now_s = mock.Mock(), [1e9]
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    monkeypatch.setattr("d2d_bench.support.messages.time", mock.Mock(monotonic=lambda: now_s[0]))
    for done in range(7):
        now_s[0] += 0.08
        show_progress("mine", done, 6)
    display = ipython.display.display
    assert [call.args[0]["text/plain"] for call in display.return_value.update.mock_calls] == [
        "mine: 0/6",
        "mine: 3/6",
        "",
    ]
    assert display.call_count == 1
    ipython.get_ipython.return_value.execution_count = 2
    show_progress("next cell", 0, 6)
    assert display.call_count == 2


def test_the_commands_log_shows_movement(monkeypatch, capsys):
    now_s = [0]
    monkeypatch.setattr("d2d_bench.cli.console.time", mock.Mock(monotonic=lambda: now_s[0]))
    with console.progress() as progress:
        for name, pause_s in (("quick", 0), ("slow", 4)):
            for done in (*range(8), 7):
                progress(name, done, 7)
                now_s[0] += pause_s
    assert capsys.readouterr().err.splitlines() == ["quick: 7/7", "slow: 3/7", "slow: 6/7", "slow: 7/7"]
