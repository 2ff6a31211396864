"""Our own files of cells and of traces, as stacks of arrays: exact, versioned and free of pickle."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from d2d_gym.cell import Cell, checked_cells
from d2d_gym.config import Config, saved_config
from d2d_gym.links import BLOCKS, check_gains, split_links
from d2d_gym.slots.trace import Trace, checked_traces, with_arrivals
from d2d_gym.support import checks
from d2d_gym.support.archive import checked_header, read_npz, write_archive
from d2d_gym.support.arrays import Array
from d2d_gym.support.disk import FilePath

# A file of an earlier version lacks some settings. The defaults of those settings give the behaviour that it was
# written with.
VERSIONS = {"cells": 4, "traces": 4}


def save_cells(path: FilePath, cells: Cell | Iterable[Cell]) -> None:
    """Write drops to a file. A `path_loss` function or scenario of your own is not stored, only its gains.

    Args:
        path: The `.npz` file, which is replaced if it exists.
        cells: One drop, or several that share a config.
    """
    listed = checked_cells(cells)
    _write(path, "cells", listed[0].config, stacked(listed))


def load_cells(path: FilePath) -> list[Cell]:
    """Read the drops that `save_cells` wrote to `path`."""
    with _opened(path, "cells") as (config, arrays):
        return unstacked(arrays, config)


def save_traces(path: FilePath, traces: Trace | Iterable[Trace]) -> None:
    """Write traces to a file, with their means, charges, arrivals and positions.

    Args:
        path: The `.npz` file, which is replaced if it exists.
        traces: One trace, or several that share a config.
    """
    listed = checked_traces(traces)
    arrays: dict[str, Array] = {}
    for index, trace in enumerate(listed):
        for part, cells in (("cells", trace.cells), ("means", trace.means)):
            if cells is not None:
                arrays |= {f"{index}/{part}/{name}": values for name, values in stacked(cells).items()}
        if trace.charge is not None:
            arrays[f"{index}/cells/charge"] = trace.charge
        if trace.arrivals is not None:
            arrays[f"{index}/cells/arrivals"] = trace.arrivals
        arrays[f"{index}/cells/key"] = np.array(trace._key)  # so that it plays with the same errors and chances
    _write(path, "traces", listed[0].config, arrays)


def load_traces(path: FilePath) -> list[Trace]:
    """Read the traces that `save_traces` wrote to `path`."""
    with _opened(path, "traces") as (config, arrays):
        parts: defaultdict[str, dict[str, Array]] = defaultdict(dict)
        for key, values in arrays.items():
            part, _, name = key.rpartition("/")
            parts[part][name] = values
        traces = []
        for index in range(len({part.partition("/")[0] for part in parts})):
            cells, means = parts[f"{index}/cells"], parts[f"{index}/means"]
            mean_cells = unstacked(means, config) if means else None
            trace = Trace.from_cells(unstacked(cells, config), cells.get("charge"), mean_cells)
            if "key" in cells:
                trace = trace._with(_key=np.uint64(checks.seed(cells["key"], "key")))
            traces.append(with_arrivals(trace, cells.get("arrivals")))
        return checked_traces(traces)


def _write(path: FilePath, what: str, config: Config, arrays: dict[str, Array]) -> None:
    write_archive(path, {"format": f"d2d-gym {what}", "version": VERSIONS[what], "config": config.to_dict()}, arrays)


@contextlib.contextmanager
def _opened(path: FilePath, what: str) -> Iterator[tuple[Config, dict[str, Array]]]:
    arrays = read_npz(path)
    if "header" not in arrays:
        raise ValueError(f"{path} was not written by save_{what}. For your own gain blocks, use read_{what}.")
    header = checked_header(arrays.pop("header"), f"d2d-gym {what}", VERSIONS[what], path)
    try:
        yield saved_config(header["config"]), arrays
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}") from None
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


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
