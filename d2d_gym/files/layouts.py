"""From the rows of a table to the UEs of each drop or slot in it, with the ends of each pair matched."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from d2d_gym.files.messages import listing, warn
from d2d_gym.files.table import KINDS, ROLES_MISSING, CsvRow, CsvTable, ends_of, kind_of
from d2d_gym.support import checks

_UES = ("cellular", "transmitter", "receiver")


class Node(NamedTuple):
    """A UE or the eNB. The ends of a pair share `pair`; `name` follows a UE from slot to slot."""

    row: CsvRow
    kind: str
    pair: str
    name: str
    place_m: tuple[float, float]


class NodeLayout(NamedTuple):
    """The nodes of one drop or slot. `cell` holds its values in the columns that tell drops or episodes apart."""

    cell: tuple[str, ...]
    enb: Node | None
    cellular: list[Node]
    transmitters: list[Node]
    receivers: list[Node]

    @property
    def ues(self) -> tuple[list[Node], list[Node], list[Node]]:
        """The cellular UEs, the transmitters and the receivers."""
        return self.cellular, self.transmitters, self.receivers


def layouts_of(table: CsvTable, cellular_ues: bool) -> list[NodeLayout]:
    """Return the layouts in the order of their first rows."""
    ends, by_cell, by_slot = ends_of(table.columns), table.where("cell"), table.where("slot")
    needed = _UES if cellular_ues else _UES[1:]
    types = dict.fromkeys(table.text(row, "type") for row in table.rows)
    if len(ends) == 1 and types and not any(map(kind_of, types)):
        raise ValueError(
            f"{table.titles[table.where('type')[0]]} holds {listing(filter(None, types))}, so {ROLES_MISSING}"
        )
    groups: dict[tuple[str, ...], list[Node]] = {}
    masts: dict[tuple[str, ...], list[Node]] = {}
    for row in table.rows:
        key = tuple(_label(row.fields[index]) for index in by_cell + by_slot)
        for node in _nodes(table, row, ends):
            (masts if node.kind == "enb" else groups).setdefault(key, []).append(node)
    if len(groups) > 1 and all(not {node.kind for node in nodes} >= set(needed) for nodes in groups.values()):
        table.disown("slot" if by_slot else "cell")  # such as the time at which each UE was surveyed
        return layouts_of(table, cellular_ues)
    for place, index in enumerate(by_cell + by_slot):
        blank = [nodes[0].row.number for key, nodes in groups.items() if not key[place]]
        if 0 < len(blank) < len(groups):
            raise ValueError(f"row {blank[0]}: {table.titles[index]} is empty, though other rows have one")
    every_enb = [node for nodes in masts.values() for node in nodes]
    layouts = []
    for key, nodes in (groups or {(): []}).items():
        cell = key[: len(by_cell)]
        try:
            enbs = masts.get(key) or [x for at, own in masts.items() if at[: len(cell)] == cell for x in own]
            enb = _one_enb(enbs or every_enb)
            cellular, transmitters, receivers = _matched(nodes, needed)
            layouts.append(
                NodeLayout(cell=cell, enb=enb, cellular=cellular, transmitters=transmitters, receivers=receivers)
            )
        except ValueError as error:
            named = ", ".join(f"{table.titles[index]} {x}" for index, x in zip(by_cell + by_slot, key, strict=False))
            raise ValueError(
                f"{named} (from row {nodes[0].row.number}): {error}" if len(groups) > 1 else str(error)
            ) from None
    _warn_of_unused_columns(table, layouts[0])
    return layouts


def episodes_of(table: CsvTable, layouts: list[NodeLayout]) -> list[list[NodeLayout]]:
    """Group the layouts into episodes, sort each episode's slots by time, and order the UEs as in its first slot."""
    if not (columns := table.where("slot")):
        raise ValueError(f"a trace needs a column named slot, but the columns are {listing(table.titles)}")

    def time(layout: NodeLayout) -> list[float]:
        return [table.time(layout.transmitters[0].row, index) for index in columns]

    episodes: dict[tuple[str, ...], list[NodeLayout]] = {}
    for layout in layouts:
        episodes.setdefault(layout.cell, []).append(layout)
    for slots in episodes.values():
        slots.sort(key=time)
        steps = np.diff([time(layout)[0] for layout in slots])
        if len(columns) == 1 and steps.size and steps.max() > 1.5 * steps.min():
            warn(f"{table.titles[columns[0]]} moves in steps of {steps.min():g} to {steps.max():g}; each is one slot")
        slots[:] = [_in_order(layout, slots[0]) for layout in slots]
    if jump := next((jump for slots in episodes.values() for jump in _jumps(slots)), None):
        warn(jump)
    return list(episodes.values())


def _in_order(layout: NodeLayout, first: NodeLayout) -> NodeLayout:
    def order(kind: str, *groups: list[Node]) -> list[int]:
        names, wanted = ([node.name for node in nodes] for nodes in groups)
        if sorted(names) != sorted(wanted):
            raise ValueError(
                f"every slot must have the same UEs, but that of row {layout.transmitters[0].row.number} has "
                f"{len(names)} of the type {kind} ({listing(filter(None, names))}), and the first has {len(wanted)} "
                f"({listing(filter(None, wanted))})"
            )
        return list(np.argsort(names, kind="stable")[np.argsort(np.argsort(wanted, kind="stable"))])

    pairs = order("transmitter", layout.transmitters, first.transmitters)
    return layout._replace(
        cellular=[layout.cellular[index] for index in order("cellular", layout.cellular, first.cellular)],
        transmitters=[layout.transmitters[index] for index in pairs],
        receivers=[layout.receivers[index] for index in pairs],
    )


def _jumps(slots: list[NodeLayout]) -> Iterator[str]:
    """Yield a warning for each slot whose rows seem shuffled: UEs with no id would move far less in another order."""
    from scipy.optimize import linear_sum_assignment  # slow to import
    from scipy.spatial.distance import cdist

    for earlier, later in itertools.pairwise(slots):
        ids = [ue.name for ue in later.cellular], [ue.name for ue in later.transmitters]
        followed = all(ids[0]), all(ids[1]), all(ids[1]) and all(ue.pair for ue in later.receivers)
        for before, after, by_id in zip(earlier.ues, later.ues, followed, strict=True):
            if not by_id:
                moves_m = cdist([ue.place_m for ue in after], [ue.place_m for ue in before])
                if moves_m.trace() > 1 + 2 * moves_m[linear_sum_assignment(moves_m)].sum():
                    ue = after[moves_m.diagonal().argmax()]
                    yield (
                        f"row {ue.row.number}: this {ue.kind} UE jumps {moves_m.diagonal().max():,.0f} m in one slot, "
                        "to where another one was. UEs with no id are followed by the order of their rows, so are "
                        "the rows shuffled? Give each cellular UE an id, and both ends of a pair one value of pair."
                    )


def _warn_of_unused_columns(table: CsvTable, first: NodeLayout) -> None:
    ends = ends_of(table.columns)
    ignored = [
        table.titles[index] or "(no title)"
        for index, column in enumerate(table.columns)
        if column.role == "unknown" or (column.role in ("x", "y") and column.end not in ends)
        if any(row.fields[index] for row in table.rows)
    ]
    if ignored:
        warn(
            f"these columns are ignored: {listing(ignored)}. If one matches the ends of pairs, or tells drops or slots "
            "apart, name it pair, drop or slot."
        )
    if len({row.fields[index] for index in table.where("z") for row in table.rows} - {""}) > 1:
        warn(
            f"the heights in {listing(table.titles[index] for index in table.where('z'))} are ignored, as the model is "
            "flat, so links between different heights come out too short. To count them, compute the gains."
        )
    for index in () if first.transmitters[0].pair else table.where("name", "harmless"):
        of_tx, of_rx = (
            [re.sub(r"^\D+(?=\d)", "", ue.row.fields[index]) for ue in ues]
            for ues in (first.transmitters, first.receivers)
        )
        if of_tx != of_rx and sorted(set(of_tx)) == sorted(of_rx):
            warn(
                f"the ends of pairs are matched in the order of their rows, though {table.titles[index]} would match "
                "them otherwise. To use it, give both ends one value in a column named pair."
            )


def _label(field: str) -> str:
    """Return one spelling for the ids 1, 1.0 and 01. Tools write whole numbers as floats in a column with gaps."""
    whole = field.removesuffix(".0").removesuffix(",0")
    return whole.lstrip("0") or "0" if whole.isdecimal() else field


def _nodes(table: CsvTable, row: CsvRow, ends: list[str]) -> Iterator[Node]:
    written = table.text(row, "type")
    kind = kind_of(written)
    is_wide = len(ends) > 1
    if (kind is None and (written or not is_wide)) or (kind == "pair" and not is_wide):
        allowed = [name for name in KINDS if is_wide or name != "pair"]
        raise ValueError(f"row {row.number}: type cannot be {written!r}. {checks.suggestion(written.lower(), allowed)}")
    given = [end for end in ends if table.text(row, "x", end) or table.text(row, "y", end)] or ends[:1]
    name = _label(table.text(row, "name") or table.text(row, "id"))
    pair = _label(table.text(row, "pair") or table.text(row, "id"))
    for end in given:
        if end in ("", "transmitter") and kind not in (None, "pair"):
            own = kind
        elif end == "receiver" and kind in ("cellular", "enb"):
            own = "enb"  # a cellular UE's receiver
        else:
            own = end or "transmitter"
        place = table.metres(row, "x", end), table.metres(row, "y", end)
        link = f"row {row.number}" if is_wide and kind not in _UES[1:] else pair
        label = name if own == "cellular" and name else pair or name
        yield Node(row=row, kind=own, pair=link, name=label, place_m=place)


def _one_enb(enbs: list[Node]) -> Node | None:
    for other in enbs[1:]:
        if other.place_m != enbs[0].place_m:
            raise ValueError(f"row {other.row.number} is a second eNB; a cell has one")
    return enbs[0] if enbs else None


def _matched(nodes: list[Node], needed: tuple[str, ...]) -> tuple[list[Node], list[Node], list[Node]]:
    """Match receivers to transmitters: by id where the pairs have ids, and otherwise in order."""
    cellular, transmitters, receivers = groups = [[node for node in nodes if node.kind == kind] for kind in _UES]
    if missing := [kind for kind, group in zip(_UES, groups, strict=True) if not group and kind in needed]:
        found = listing(f"{len(group)} {kind}" for kind, group in zip(_UES, groups, strict=True) if group)
        hint = (
            " Give each channel one, in a row or in the columns cellular_x and cellular_y, or set cellular_ues=False."
        )
        raise ValueError(
            f"no row has the type {' or '.join(missing)}; found {found}.{hint if 'cellular' in missing else ''}"
        )
    if not any(node.pair for node in transmitters + receivers):
        if spare := transmitters[len(receivers) :] + receivers[len(transmitters) :]:
            raise ValueError(f"row {spare[0].row.number}: this {spare[0].kind} has no partner")
        return cellular, transmitters, receivers
    for group, partners in ((transmitters, receivers), (receivers, transmitters)):
        seen, wanted = set(), {node.pair for node in partners}
        for node in group:
            if node.pair in seen or node.pair not in wanted:
                cause = "is the second" if node.pair in seen else "has no partner"
                which = "in its row" if node.pair.startswith("row ") else f"with the id {node.pair!r}"
                raise ValueError(
                    f"row {node.row.number}: this {node.kind} {cause} {which}. The two ends of a pair share a row, "
                    "or a value in the column pair or id."
                )
            seen.add(node.pair)
    by_pair = {node.pair: node for node in receivers}
    return cellular, transmitters, [by_pair[node.pair] for node in transmitters]
