"""The `d2d-gym` command."""

import functools
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import gymnasium as gym
import typer

from d2d_bench.cli import console, evaluate, render, reproduce, results, sweep, train
from d2d_bench.evaluation.provenance import COMMAND
from d2d_bench.support.messages import place_of, spell_out_on_console
from d2d_gym import ConvergenceError, __version__
from d2d_gym.toolkit import announce_compiling

app = typer.Typer(
    help="A reinforcement-learning benchmark for device-to-device channel allocation.",
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    evaluate.evaluate,
    sweep.sweep,
    train.train,
    train.curves,
    reproduce.reproduce,
    render.render,
    reproduce.speed,
    evaluate.optima,
    results.results,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"d2d-gym {__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    _: Annotated[bool, typer.Option("--version", help="Show the version.", callback=_show_version)] = False,
) -> None:
    """Typer takes the options before a command from here."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. A user's mistake is reported in one line, with no traceback."""
    given = list(sys.argv[1:] if arguments is None else arguments)
    announce_compiling()
    spell_out_on_console()
    running = COMMAND.set(shlex.join(["d2d-gym", *map(str, given)]))
    try:
        with warnings.catch_warnings():
            say_once = functools.cache(console.note)
            warnings.showwarning = lambda message, *_, **__: say_once(f"Warning: {message}")
            status = app(given or ["--help"], prog_name="d2d-gym", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        status = console.INTERRUPTED
    except (ConvergenceError, gym.error.Error, ModuleNotFoundError, OSError, TypeError, ValueError) as error:
        if isinstance(error, OSError) and error.filename:
            return console.fail(f"{error.filename}: {error.strerror}")
        return console.fail(f"{error}{place_of(error)}")
    except Exception as error:
        if not hasattr(error, "format_message"):  # Typer's usage errors have no public base class in all versions
            raise
        return console.fail(error.format_message())
    finally:
        COMMAND.reset(running)
    if status == console.INTERRUPTED:
        console.note("Interrupted. Training, and an evaluation with --out, go on if you repeat the command.")
    return status
