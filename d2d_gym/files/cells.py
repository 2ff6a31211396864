"""Our own file of cells: exact, versioned and free of pickle."""

from collections.abc import Iterable

import numpy as np

from d2d_gym.cell import BLOCKS, Cell, Positions, checked_cell
from d2d_gym.config import FIELDS, Config
from d2d_gym.support.archive import checked_header, read_npz, write_archive
from d2d_gym.support.arrays import Array
from d2d_gym.support.atomic import FilePath

FORMAT, VERSION = "d2d-gym cells", 1


def checked_cells(cells: Cell | Iterable[Cell]) -> list[Cell]:
    """Return one or more cells that share a config."""
    listed = list(map(checked_cell, cells if isinstance(cells, Iterable) else [cells]))
    if not listed:
        raise ValueError("cells must hold at least one cell")
    first = listed[0].config
    for index, cell in enumerate(listed):
        if cell.config != first:
            name = next(name for name in FIELDS if getattr(cell.config, name) != getattr(first, name))
            raise ValueError(
                f"cells must share one config, but cell {index} has {name}={getattr(cell.config, name)!r} "
                f"and cell 0 has {getattr(first, name)!r}"
            )
    return listed


def save_cells(path: FilePath, cells: Cell | Iterable[Cell]) -> None:
    """Write cells that share a config to an `.npz` file. Of a `path_loss` function, only its gains are kept."""
    listed = checked_cells(cells)
    config = listed[0].config
    arrays: dict[str, Array] = {name: np.stack([getattr(cell, name) for cell in listed]) for name in BLOCKS}
    nowhere = np.zeros((config.num_channels + 2 * config.num_pairs, 2))
    arrays["positions"] = np.stack([np.concatenate(cell.positions or [nowhere]) for cell in listed])
    arrays["has_positions"] = np.array([cell.positions is not None for cell in listed])
    write_archive(path, {"format": FORMAT, "version": VERSION, "config": config.to_dict()}, arrays)


def load_cells(path: FilePath) -> list[Cell]:
    """Read a file of `save_cells`."""
    arrays = read_npz(path)
    if "header" not in arrays:
        raise ValueError(f"{path} was not written by save_cells. For your own gain blocks, use read_gains.")
    header = checked_header(arrays["header"], FORMAT, VERSION, path)
    try:
        config = Config(**header["config"])
        cuts = [config.num_channels, config.num_channels + config.num_pairs]
        columns = [arrays[name] for name in ("has_positions", "positions", *BLOCKS)]
        return checked_cells(
            Cell.from_gains(
                **dict(zip(BLOCKS, blocks, strict=True)),
                config=config,
                positions=Positions(*np.split(positions, cuts)) if placed else None,
            )
            for placed, positions, *blocks in zip(*columns, strict=True)
        )
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
