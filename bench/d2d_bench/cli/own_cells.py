"""`--cells` and its options."""

from pathlib import Path
from typing import Annotated, Any

import typer

from d2d_gym import Cell, Config, load_cells, read_gains, read_positions
from d2d_gym.support.archive import read_npz
from d2d_gym.toolkit import config_of

CellFiles = Annotated[
    list[Path] | None,
    typer.Option("--cells", help="Your own cells: saved cells or gains (.npz, .mat), or positions (.csv). Repeatable."),
]
Unit = Annotated[str | None, typer.Option(help="The unit of the gains in --cells: linear or db.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark of the positions in --cells, if it is unclear.")]


def read(
    files: list[Path] | None, env_id: str, changed: dict[str, Any], unit: str | None, decimal: str | None
) -> list[Cell] | None:
    """Read `--cells`. Own gains get no extra loss unless it is set. The n-th file of positions fades by seed n."""
    if not files:
        return None
    found = []
    for index, path in enumerate(files):
        suffix = path.suffix.lower()
        if suffix not in (".npz", ".mat", ".csv", ".tsv", ".txt"):
            raise ValueError(f"--cells takes .npz, .mat, .csv, .tsv or .txt files, got {path}")
        if suffix == ".npz" and "header" in read_npz(path):
            found += load_cells(path)
        elif suffix in (".npz", ".mat"):
            found.append(read_gains(path, Config(extra_loss_db=0.0).replace(**changed), unit=unit))
        else:
            found.append(read_positions(path, config_of(env_id, **changed), seed=index, decimal=decimal))
    return found
