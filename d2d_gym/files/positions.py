"""From a table of positions to drops or traces, whose gains follow from the config's channel model."""

import itertools

import numpy as np

from d2d_gym.cell import Cell, Positions, checked_positions
from d2d_gym.config import Config
from d2d_gym.drawing import at_places
from d2d_gym.files import plausibility
from d2d_gym.files.layouts import NodeLayout, episodes_of, layouts_of
from d2d_gym.files.messages import naming
from d2d_gym.files.saved import stacked, unstacked
from d2d_gym.files.table import CsvTable
from d2d_gym.links import BLOCKS
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.trace import Trace
from d2d_gym.support import checks
from d2d_gym.support.disk import FilePath
from d2d_gym.support.text_files import read_text

_NO_PATH_LOSS = {
    "path_loss": None,
    "path_loss_exponent": 0,
    "reference_loss_db": 0,
    "enb_path_loss_exponent": None,
    "enb_reference_loss_db": None,
}


def traces_of_positions(
    path: FilePath, config: Config, dynamics: Dynamics | None, seed: int = 0, decimal: str | None = None
) -> list[Trace]:
    """Read a table. The n-th episode draws its fading, shadowing and charge by `seed` + n, as `Trace.sample` does.

    With no `dynamics`, each drop is an episode of its own.
    """
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    text, seeds = read_text(path), itertools.count(checks.seed(seed))
    with naming(path):
        layouts = layouts_of(table := CsvTable(text, decimal), config.cellular_ues)
        if dynamics:
            traces = [_trace(slots, config, dynamics, next(seeds)) for slots in episodes_of(table, layouts)]
        else:
            traces = [Trace.from_cells([_cell(_positions(layout, config), config, next(seeds))]) for layout in layouts]
        plausibility.check([x.means or x.cells for x in traces], dynamics is not None, layouts[0].enb is not None)
        return traces


def _positions(layout: NodeLayout, config: Config) -> Positions:
    origin = layout.enb.place_m if layout.enb else (0.0, 0.0)
    groups = (np.reshape([ue.place_m for ue in group], (-1, 2)) - origin for group in layout.ues)
    return checked_positions(config, *groups)


def _cell(places: Positions, config: Config, seed: int) -> Cell:
    return Cell.from_positions(**places._asdict(), config=config, seed=seed)


def _trace(slots: list[NodeLayout], config: Config, dynamics: Dynamics, seed: int) -> Trace:
    """Let the scenario draw at the slots' places, or multiply their path gains by a trace that has no path loss."""
    places, dynamics = [_positions(layout, config) for layout in slots], dynamics.replace(num_slots=len(slots))
    channels, pairs = len(places[0].cellular), len(places[0].receivers)
    if config.scenario is not None:
        drawing, config = at_places(config, places, (channels, pairs), slotted=True)
        drawn = Trace.sample(drawing, dynamics, seed)
        cells, means = ([cell._with_config(config) for cell in part or ()] for part in (drawn.cells, drawn.means))
        return Trace.from_cells(cells, drawn.charge, means or None)
    config = config.replace(num_channels=channels, num_pairs=pairs)
    still = config.replace(fading="none", shadowing_db=0)
    paths = stacked([_cell(slot, still, 0) for slot in places])
    drawn = Trace.sample(config.replace(**_NO_PATH_LOSS), dynamics, seed)
    if config.fading == "per_channel":
        paths |= {name: paths[name][:, None] for name in ("pair_to_enb", "pair_to_pair")}
    cells, means = (
        unstacked(paths | {name: paths[name] * factors[name] for name in BLOCKS}, config)
        for factors in (stacked(drawn.cells), stacked(drawn.means or ()))
    )
    return Trace.from_cells(cells, drawn.charge, means)
