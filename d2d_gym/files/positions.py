"""A user's own positions, from a table: one cell, many cells, or a cell over time."""

import itertools

import numpy as np

from d2d_gym.cell import BLOCKS, Cell
from d2d_gym.config import Config, checked_config
from d2d_gym.files.doubts import doubts_of_columns, doubts_of_positions
from d2d_gym.files.messages import listing, naming, warn
from d2d_gym.files.sites import Node, Site, sites_of
from d2d_gym.files.stacks import stacked, unstacked
from d2d_gym.files.table import Table
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.trace import Trace
from d2d_gym.support import checks
from d2d_gym.support.atomic import FilePath
from d2d_gym.support.text import read_text

_NO_PATH_LOSS = {"path_loss": None, "path_loss_exponent": 0, "reference_loss_db": 0}
_NO_PATH_LOSS |= {"enb_path_loss_exponent": None, "enb_reference_loss_db": None}


def read_positions(path: FilePath, config: Config | None = None, *, seed: int = 0, decimal: str | None = None) -> Cell:
    """Read the positions of one cell and apply the config's channel model, as `Cell.from_positions` does.

    `decimal` is "." or ",". It is needed only where the file's numbers could be read both ways.
    """
    table, sites = _read(path, decimal)
    if len(sites) > 1:
        columns = listing(table.titles[index] for index in table.where("cell", "slot"))
        raise ValueError(
            f"{path} holds {len(sites)} cells, told apart by the column {columns}. Read them all with read_cells or "
            "--cells."
        )
    return _cells(path, sites, config, seed)[0]


def cells_of_positions(path: FilePath, config: Config | None, seed: int, decimal: str | None) -> list[Cell]:
    """Read every cell of a table. The n-th fades by `seed` + n."""
    return _cells(path, _read(path, decimal)[1], config, seed)


def traces_of_positions(
    path: FilePath, config: Config | None, dynamics: Dynamics, seed: int, decimal: str | None
) -> list[Trace]:
    """Read a table with a column of slots. Fading, shadowing and charge are drawn as `Trace.sample` draws them."""
    table, sites = _read(path, decimal)
    config = checked_config(config, Config())
    episodes: dict[tuple[str, ...], list[Site]] = {}
    for site in sites:
        episodes.setdefault(site.cell, []).append(site)
    with naming(path):
        if not table.where("slot"):
            raise ValueError(f"a trace needs a column named slot, but the columns are {listing(table.titles)}")
        ordered = [_in_time(path, table, slots) for slots in episodes.values()]
    still = iter(_cells(path, list(itertools.chain(*ordered)), config.replace(fading="none", shadowing_db=0), seed))
    return [
        _faded(list(itertools.islice(still, len(slots))), config, dynamics, seed + index)
        for index, slots in enumerate(ordered)
    ]


def _read(path: FilePath, decimal: str | None) -> tuple[Table, list[Site]]:
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    text = read_text(path)
    with naming(path):
        table = Table(text, decimal)
        sites = sites_of(table)
    for doubt in doubts_of_columns(table, sites[0]):
        warn(path, doubt)
    return table, sites


def _cells(path: FilePath, sites: list[Site], config: Config | None, seed: int) -> list[Cell]:
    cells, config, seed = [], checked_config(config, Config()), checks.seed(seed)
    with naming(path):
        for index, site in enumerate(sites):
            origin = (site.enb.x_m, site.enb.y_m) if site.enb else (0.0, 0.0)
            cellular, transmitters, receivers = (np.array([(x.x_m, x.y_m) for x in ues]) - origin for ues in site[-3:])
            cells.append(
                Cell.from_positions(
                    cellular=cellular, transmitters=transmitters, receivers=receivers, config=config, seed=seed + index
                )
            )
    for doubt in doubts_of_positions(cells[0], sites[0].enb is not None):
        warn(path, doubt)
    return cells


def _in_time(path: FilePath, table: Table, slots: list[Site]) -> list[Site]:
    """Sort an episode's slots, and put the UEs of each in the order of the first."""
    columns = table.where("slot")
    times = {site.slot: [table.number(site.cellular[0].row, index) for index in columns] for site in slots}
    slots = sorted(slots, key=lambda site: times[site.slot])
    steps = np.diff([times[site.slot][0] for site in slots])
    if len(columns) == 1 and steps.size and steps.max() > 1.5 * steps.min():
        warn(path, f"{table.titles[columns[0]]} moves in steps of {steps.min():g} to {steps.max():g}; each is one slot")

    def in_order(nodes: list[Node], first: list[Node]) -> list[int]:
        names, wanted = [node.name for node in nodes], [node.name for node in first]
        if sorted(names) != sorted(wanted):
            raise ValueError(
                f"every slot must have the same UEs, but that of row {nodes[0].row.number} has {len(names)} of the "
                f"type {first[0].kind} ({listing(filter(None, names))}), and the first has {len(wanted)} "
                f"({listing(filter(None, wanted))})"
            )
        return list(np.argsort(names, kind="stable")[np.argsort(np.argsort(wanted, kind="stable"))])

    ordered = []
    for site in slots:
        pairs = in_order(site.transmitters, slots[0].transmitters)
        ordered.append(
            site._replace(
                cellular=[site.cellular[index] for index in in_order(site.cellular, slots[0].cellular)],
                transmitters=[site.transmitters[index] for index in pairs],
                receivers=[site.receivers[index] for index in pairs],
            )
        )
    return ordered


def _faded(still: list[Cell], config: Config, dynamics: Dynamics, seed: int) -> Trace:
    """Multiply each slot's path gains by those of a sampled trace that has no path loss."""
    config = config.replace(num_channels=still[0].config.num_channels, num_pairs=still[0].config.num_pairs)
    drawn = Trace.sample(config.replace(**_NO_PATH_LOSS), dynamics.replace(num_slots=len(still)), seed)
    paths = stacked(still)
    if config.fading == "per_channel":
        paths |= {name: paths[name][:, None] for name in BLOCKS[2:]}
    cells, means = (
        unstacked(paths | {name: paths[name] * factors[name] for name in BLOCKS}, config)
        for factors in (stacked(drawn.cells), stacked(drawn.means or ()))
    )
    return Trace.from_cells(cells, drawn.charge, means)
