"""`d2d-gym render`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from d2d_bench.cli import console, options
from d2d_bench.evaluation.entry import prepare
from d2d_bench.evaluation.runner import allocate
from d2d_bench.evaluation.suite import Suite
from d2d_bench.reports.results import Failure
from d2d_gym.support import checks
from d2d_gym.support.arrays import Array
from d2d_gym.support.disk import atomic_write
from d2d_gym.toolkit import IDS

_MOST_FRAMES = 50
_LAST_FRAME_MS = 3000
_FRAME_MS_OF_A_PAIR = 500
_FRAME_MS_OF_A_SLOT = 250


def render(
    policies: options.Policies = None,
    out: Annotated[
        Path | None,
        typer.Option(
            help="A .png of the result, or a .gif that adds the pairs in index order or plays the slots.",
            show_default="cell.png, or slots.gif",
        ),
    ] = None,
    env: options.EnvId = options.DEFAULT_ID,
    seed: Annotated[int, typer.Option(help="The episode's seed, or its index among --cells or --traces.")] = 0,
    changes: options.Changes = None,
    config: options.ConfigFile = None,
    cells: options.CellFiles = None,
    traces: options.TraceFiles = None,
    unit: options.Unit = None,
    decimal: options.Decimal = None,
) -> None:
    """Draw what one policy, or several side by side, make of a drop or an episode. By default it is the baseline."""
    from d2d_gym.rendering import picture  # Matplotlib is slow to import

    settings = options.settings(config, changes, checks.choice("--env", env, IDS))
    suite = Suite.of(env, None, settings, **options.own_gains(env, settings, cells, traces, unit, decimal))
    frame_ms = _FRAME_MS_OF_A_SLOT if suite.task.slotted else _FRAME_MS_OF_A_PAIR
    out = out or Path("slots.gif" if suite.task.slotted else "cell.png")
    moving = checks.choice("The ending of --out", out.suffix.lower(), (".png", ".gif")) == ".gif"
    checks.integer("--seed", seed, 0, len(suite.seeds) - 1 if suite.task.own else checks.MAX_SEED)
    films = {
        name: [picture.Scene(*scene) for scene in _scenes(name, entries[0], suite, seed, moving)]
        for name, entries in options.policies(policies or [str(suite.task.baseline)]).items()
    }

    limits = picture.limits_of(scene for film in films.values() for scene in film)
    stages, frames = list(zip(*films.values(), strict=True)), []
    maps = moving or stages[0][0].sums_up
    with console.progress() as progress:
        for stage in stages:
            frames.append(picture.render(dict(zip(films, stage, strict=True)), limits, maps=maps))
            if moving:
                progress("frames", len(frames), len(stages))
    _save(frames, out, frame_ms)
    console.note(f"Wrote {out}")


def _scenes(name: str, entry: Any, suite: Suite, seed: int, moving: bool) -> list[Any]:
    """Run a policy, and return the moments to draw."""
    player = prepare(entry, suite.task)
    result = allocate(player, suite, seed)
    if isinstance(result, Failure):
        raise ValueError(f"{name} failed on seed {seed}: {result.message}")
    task = suite.task
    steps = len(result["assignment"])  # pairs, or slots
    if task.slotted and steps == 1:  # all films must be equally long, whether or not their policies probe
        steps += task.dynamics.probes
    shares = np.linspace(1, 0, min(steps, _MOST_FRAMES) + 1 if moving else 1)[::-1]
    return task.scenes(player.scored_on(suite.case(seed)), result, shares[1:] if moving and task.slotted else shares)


def _save(frames: list[Array], out: Path, frame_ms: int) -> None:
    from PIL import Image

    first, *rest = map(Image.fromarray, frames)
    film = {
        "save_all": True,
        "append_images": rest,
        "duration": [frame_ms] * len(rest) + [_LAST_FRAME_MS],
        "loop": 0,
    }
    with atomic_write(out) as file:
        first.save(file, out.suffix[1:], **film if rest else {})
