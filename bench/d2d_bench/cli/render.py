"""`d2d-gym render`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from d2d_bench.cli import console, options, own_cells
from d2d_bench.cli.evaluate import POLICY_HELP
from d2d_bench.evaluation.policies import prepare
from d2d_bench.evaluation.runner import allocate
from d2d_bench.evaluation.suite import Suite
from d2d_bench.reports.results import Failure
from d2d_gym.support import checks
from d2d_gym.support.atomic import atomic_write

_MOST_FRAMES, _FRAME_MS, _LAST_FRAME_MS = 40, 500, 3000


def render(
    policies: Annotated[list[str] | None, typer.Argument(help=POLICY_HELP, show_default="auction")] = None,
    out: Annotated[
        Path, typer.Option(help="A .png of the result, or a .gif that adds the pairs in index order.")
    ] = Path("cell.png"),
    env: options.EnvId = options.DEFAULT_ID,
    seed: Annotated[int, typer.Option(help="The cell's seed, or its index among --cells.")] = 0,
    changes: options.Changes = None,
    config: options.ConfigFile = None,
    cells: own_cells.CellFiles = None,
    unit: own_cells.Unit = None,
    decimal: own_cells.Decimal = None,
) -> None:
    """Draw what one policy, or several side by side, make of one cell."""
    from PIL import Image

    from d2d_gym.rendering import picture  # Matplotlib is slow to import

    suffix = checks.choice("The ending of --out", out.suffix.lower(), (".png", ".gif"))
    settings = options.settings(config, changes)
    suite = Suite.of(env, None, settings, own_cells.read(cells, env, settings, unit, decimal))
    checks.integer("--seed", seed, 0, len(suite.seeds) - 1 if cells else checks.MAX_SEED)
    scenes = {}
    for name, entries in options.policies(policies or ["auction"]).items():
        player = prepare(entries[0], suite)
        result = allocate(player.assign, suite, seed)
        if isinstance(result, Failure):
            raise ValueError(f"{name} failed on seed {seed}: {result.message}")
        scenes[name] = player.scored_on(suite.cell(seed)), np.array(result["assignment"])

    pairs = suite.config.num_pairs
    counts = np.linspace(0, pairs, min(pairs, _MOST_FRAMES) + 1).round() if suffix == ".gif" else [pairs]
    stages = [
        {
            name: picture.Scene(cell, np.where(np.arange(pairs) < count, plan, -1))
            for name, (cell, plan) in scenes.items()
        }
        for count in counts
    ]
    limit = picture.limits_of(scene for stage in stages for scene in stage.values())
    first, *rest = (Image.fromarray(picture.render(stage, limit)) for stage in stages)
    animation = {
        "save_all": True,
        "append_images": rest,
        "duration": [_FRAME_MS] * len(rest) + [_LAST_FRAME_MS],
        "loop": 0,
    }
    with atomic_write(out) as file:
        first.save(file, suffix[1:], **animation if rest else {})
    console.note(f"Wrote {out}")
