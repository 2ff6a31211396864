"""Many cells as arrays with a leading axis, and back."""

from collections.abc import Mapping, Sequence

import numpy as np

from d2d_gym.cell import Cell
from d2d_gym.config import Config
from d2d_gym.links import BLOCKS, check_gains, split_links
from d2d_gym.support import checks
from d2d_gym.support.arrays import Array


def stacked(cells: Sequence[Cell]) -> dict[str, Array]:
    """Return the four blocks, `positions` and `has_positions` of cells of one size."""
    config = cells[0].config
    nowhere = np.zeros((config.num_channels + 2 * config.num_pairs, 2))
    return split_links(np.stack([cell._links for cell in cells]), config) | {
        "positions": np.stack([nowhere if cell._positions is None else cell._positions for cell in cells]),
        "has_positions": np.array([cell._positions is not None for cell in cells]),
    }


def unstacked(arrays: Mapping[str, Array], config: Config | None) -> list[Cell]:
    """Undo `stacked`, with the checks of `Cell.from_gains` made once for all cells. Positions may be left out."""
    if not (count := len(arrays[BLOCKS[0]])):
        raise ValueError("it holds no cell")
    first = {name: arrays[name][0] for name in BLOCKS}
    config = Cell.from_gains(**first, config=config, positions=None).config
    links = np.empty((count, *config.links_shape))
    for name, target in split_links(links, config).items():
        target[...] = _shaped(name, arrays[name], target.shape)
    check_gains(links, config)
    if "positions" not in arrays:
        return [Cell._of(config, matrix, None) for matrix in links]
    places = _shaped("positions", arrays["positions"], (count, config.num_channels + 2 * config.num_pairs, 2))
    return [
        Cell._of(config, matrix, positions if placed else None)
        for matrix, positions, placed in zip(links, places, arrays["has_positions"], strict=True)
    ]


def _shaped(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    if values.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {values.shape}")
    return np.ascontiguousarray(checks.real_array(name, values))
