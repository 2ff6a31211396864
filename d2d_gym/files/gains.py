"""A user's own gain blocks, from NumPy or MATLAB: one drop, many drops, or episodes of slots."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.cell import Cell
from d2d_gym.config import Config, checked_config
from d2d_gym.files import plausibility, variables
from d2d_gym.files.axes import AxisOrder, order_of
from d2d_gym.files.matlab import read_mat
from d2d_gym.files.messages import listing, naming, option, warn
from d2d_gym.slots.trace import Trace, with_arrivals
from d2d_gym.support import checks
from d2d_gym.support.archive import read_npy, read_plain_arrays
from d2d_gym.support.arrays import Array
from d2d_gym.support.disk import FilePath

READERS: dict[str, Callable[[FilePath], variables.Scope]] = {
    ".mat": read_mat,
    ".npz": read_plain_arrays,
    ".npy": lambda path: {"pair_to_pair": read_npy(path)},
}


def traces_of_gains(
    path: FilePath,
    config: Config | None,
    over_time: bool,
    unit: str | None = None,
    struct: str | None = None,
    axes: str | None = None,
    names: Mapping[str, str] | None = None,
) -> list[Trace]:
    """Read a file of gains. The entries of a struct array are episodes, or slots if none of them has slots.

    Unless the file is read `over_time`, the traces only group its drops.
    """
    if unit is not None:
        unit = checks.choice("unit", unit.lower() if isinstance(unit, str) else unit, variables.UNITS)
    found = READERS.get(Path(path).suffix.lower(), read_plain_arrays)(path)
    with naming(path):
        found = variables.renamed(found, names)
        scopes, has_slots = variables.scopes_with_blocks(found, struct), False
        traces: list[Trace] = []
        for number, scope in enumerate(scopes.ravel("F"), 1):
            with naming(f"entry {number}" if scopes.size > 1 else ""):
                own_unit = variables.unit_of(scope, unit)
                blocks = variables.linear_blocks(scope, own_unit)
                order = order_of(blocks, variables.stated_text(scope, "axes") if axes is None else axes, over_time)
                extras = _beside_the_gains(scope, own_unit, order, config) if over_time else {}
                traces += _episodes(blocks, order, config, **extras)
                has_slots |= "slot" in order.axes
        if own_unit == "db" or any(name.lower() == "pair_to_pair_db" for name in scope):
            _refuse_losses(traces[0].cells[0])
        if over_time and not has_slots:
            traces = [_joined(traces, scopes)]
        if ignored := variables.unused(found, scopes.flat[0], over_time):
            warn(f"these variables are ignored: {listing(ignored)}. Settings come from the config, or from --set.")
        plausibility.check([trace.cells for trace in traces], over_time)
    return traces


def _refuse_losses(cell: Cell) -> None:
    """Refuse gains that are far above 1 and grow with distance."""
    own = np.median(np.diagonal(cell.pair_to_pair, axis1=-2, axis2=-1))
    if 10 < own < np.median(cell.cellular_to_pair if cell.config.cellular_ues else cell.pair_to_pair):
        raise ValueError(
            f"this looks like path loss, not gain: the pairs' own links are at +{10 * np.log10(own):.0f} dB, and the "
            f"others are higher still. State a loss with {option('unit', 'loss_db')}, or with _loss_db after each name."
        )


def _joined(slots: list[Trace], entries: Array) -> Trace:
    """Return the episode whose slots are the entries of a struct array."""
    if entries.size == 1:
        raise ValueError(
            "it has no axis of slots. Stack the slots along a first or last axis of every block, or read it with "
            "read_cells or --cells."
        )
    if entries.squeeze().ndim > 1:
        raise ValueError(
            f"either axis of a struct array of shape {entries.shape} may be the slots. Make it a vector of episodes, "
            "each with its slots stacked."
        )
    if any(slot.charge is not None and not np.array_equal(slot.charge, slots[0].charge) for slot in slots):  # type: ignore[arg-type]
        raise ValueError("charge differs from slot to slot, but must be what each pair starts with")
    means = [cell for slot in slots for cell in slot.means or ()]
    arrivals = [slot.arrivals[0] for slot in slots if slot.arrivals is not None]
    return with_arrivals(
        Trace.from_cells([slot.cells[0] for slot in slots], slots[0].charge, means or None), arrivals or None
    )


def _beside_the_gains(
    scope: variables.Scope, unit: str | None, order: AxisOrder, config: Config | None
) -> dict[str, Any]:
    """Return the "charge", the "arrivals" and the "means" of each episode, as far as the file has them."""
    found: dict[str, Any] = {}
    if (charge := variables.statement(scope, "charge")) is not None:
        own = _order_within("charge", {"charge": charge}, [order, order.without("episode")])
        shape = order.sizes.get("episode", 1), order.sizes["tx"]
        found["charge"] = np.broadcast_to(own.arranged("charge", charge)[:, 0], shape)
    if (arrivals := variables.statement(scope, "arrivals")) is not None:
        found["arrivals"] = _order_within("arrivals", {"arrivals": arrivals}, [order]).arranged("arrivals", arrivals)
    if blocks := variables.linear_blocks(scope, unit, "mean_"):
        fewer = [(), ("channel",), ("slot",), ("slot", "channel")]
        own = _order_within("the mean blocks", blocks, [order.without(*axes) for axes in fewer])
        sized = checked_config(config).replace(num_channels=order.sizes["channel"])
        means = _episodes(blocks, own, sized if "channel" in order.axes else config)
        found["means"] = means if "slot" in own.axes else [trace.cells[0] for trace in means]
    return found


def _episodes(blocks: dict[str, Array], order: AxisOrder, config: Config | None, **extras: Any) -> list[Trace]:
    each = {name: order.arranged(name, values) for name, values in blocks.items()} | extras
    return [
        Trace.from_gains(**dict(zip(each, x, strict=True)), config=config) for x in zip(*each.values(), strict=True)
    ]


def _order_within(what: str, arrays: dict[str, Array], orders: list[AxisOrder]) -> AxisOrder:
    for order in orders:
        if order.fits(arrays):
            return order
    wanted = dict.fromkeys(", ".join(str(order.shape(name)) for name in arrays) for order in orders)
    found = ", ".join(str(values.shape) for values in arrays.values())
    raise ValueError(f"the shape of {what} must be {' or '.join(wanted)} to go with the gains, got {found}")
