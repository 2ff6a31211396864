"""Doubts about files that are valid but may mean something else, each with its likely cause."""

import re
from collections.abc import Iterator

import numpy as np

from d2d_gym.cell import BLOCKS, Cell
from d2d_gym.files.messages import listing, option
from d2d_gym.files.sites import Site
from d2d_gym.files.table import Table, ends_of

_LEAST_SNR_DB = -20.0
_LEAST_EXTENT_M, _MOST_RANGE_M = 3.0, 20e3


def own_links(cell: Cell) -> float:
    """Return the median gain of the pairs' own links."""
    return float(np.median(np.diagonal(cell.pair_to_pair, axis1=-2, axis2=-1)))


def doubts_of_gains(cell: Cell) -> Iterator[str]:
    """Yield what is odd about gains that a user gave."""
    # A single link of a metre or so can fade up to more than 1.
    blocks = BLOCKS if cell.config.num_pairs > 1 else BLOCKS[:-1]
    if strong := [name for name in blocks if np.median(getattr(cell, name)) >= 1]:
        yield (
            f"most gains of {listing(strong)} are 1 or more, so receivers get more than was sent. If they are path "
            f"losses in dB, state {option('unit', 'loss_db')}. Otherwise check that they include the path loss, are "
            "not divided by the noise, and are in the stated unit."
        )
    elif np.median(cell.cellular_to_enb) < 1e-7 and (ones := [x for x in BLOCKS if (getattr(cell, x) == 1).any()]):
        yield f"some gains of {listing(ones)} are exactly 1, or 0 dB. No link is a gain of 0, or -Inf dB."
    yield from _doubts_of_links(cell)


def doubts_of_columns(table: Table, site: Site) -> Iterator[str]:
    """Yield what a table says that is not used."""
    ends = ends_of(table.columns)
    ignored = [
        table.titles[index]
        for index, column in enumerate(table.columns)
        if column.role == "unknown" or (column.role in ("x", "y") and column.end not in ends)
        if any(row.fields[index] for row in table.rows)
    ]
    if ignored:
        yield (
            f"these columns are ignored: {listing(title or '(no title)' for title in ignored)}. If one matches the "
            "ends of pairs, or tells cells or slots apart, name it pair, cell or slot."
        )
    if len({row.fields[index] for index in table.where("z") for row in table.rows} - {""}) > 1:
        yield (
            f"the heights in {listing(table.titles[index] for index in table.where('z'))} are ignored, as the model is "
            "flat, so links between different heights come out too short. To count them, compute the gains."
        )
    for index in () if site.transmitters[0].pair else table.where("name", "harmless"):
        of_tx, of_rx = (
            [re.sub(r"^\D+(?=\d)", "", node.row.fields[index]) for node in nodes]
            for nodes in (site.transmitters, site.receivers)
        )
        if of_tx != of_rx and sorted(set(of_tx)) == sorted(of_rx):
            yield (
                f"the ends of pairs are matched in the order of their rows, though {table.titles[index]} would match "
                "them otherwise. To use it, give both ends one value in a column named pair."
            )


def doubts_of_positions(cell: Cell, has_enb: bool) -> Iterator[str]:
    """Yield what is odd about positions that a user gave."""
    assert cell.positions is not None
    points = np.concatenate(cell.positions)
    extent_m, ranges_m = float(np.hypot(*np.ptp(points, axis=0))), np.hypot(*points.T)
    in_a_corner = len(points) >= 16 and (points >= 0).all()
    if extent_m < _LEAST_EXTENT_M:
        yield (
            f"all UEs lie within {extent_m:.2g} m of each other. If x and y are degrees, project them to metres; "
            "if they are km, say so in the header, as in x_km."
        )
    elif not has_enb and (in_a_corner or ranges_m.min() > max(3 * extent_m, cell.config.cell_radius_m)):
        yield (
            f"the eNB row is missing, so the eNB is at (0, 0), with all UEs to one side and {ranges_m.min():,.0f} m "
            "or more away. If these are map coordinates, add a row of the type enb."
        )
    elif ranges_m.max() > max(_MOST_RANGE_M, 2 * cell.config.cell_radius_m):
        yield (
            f"a UE is {ranges_m.max() / 1000:,.0f} km from the eNB. Check that all rows have one origin, and give any "
            "unit but metres in the header, as in x_cm."
        )
    else:
        yield from _doubts_of_links(cell)


def _doubts_of_links(cell: Cell) -> Iterator[str]:
    config = cell.config
    to_enb = float(np.median(cell.cellular_to_enb))
    if (snr_db := 10 * np.log10(min(to_enb, own_links(cell)) * config.max_power_w / config.noise_w)) < _LEAST_SNR_DB:
        cause = (
            f"extra_loss_db={config.extra_loss_db:g} comes on top of them; set it to 0 or to a noise figure"
            if snr_db + config.extra_loss_db >= _LEAST_SNR_DB
            else "Check their unit, and that they are not squared twice"
        )
        links = "cellular UEs" if to_enb < own_links(cell) else "pairs"
        yield f"the gains leave most {links} {-snr_db:.0f} dB or more below the noise at full power. {cause}."
    among = cell.pair_to_pair.reshape(-1, config.num_pairs, config.num_pairs).mean(axis=0)
    outshone = among.max(axis=0) > 100 * among.diagonal()
    if outshone.mean() > 0.5 and len(set(among.argmax(axis=0))) >= 0.9 * config.num_pairs:
        yield (
            f"{outshone.sum()} of {config.num_pairs} receivers each hear a different pair's transmitter 20 dB above "
            "their own. Are the transmitters and the receivers in different orders?"
        )
