"""From the rows of a table to the UEs of each cell in it, with the ends of each pair matched."""

from collections.abc import Iterator
from typing import NamedTuple

from d2d_gym.files.columns import KINDS, kind_of
from d2d_gym.files.messages import listing
from d2d_gym.files.table import Row, Table, ends_of
from d2d_gym.support import checks

_UES = ("cellular", "transmitter", "receiver")


class Node(NamedTuple):
    """A UE or the eNB. The ends of a pair share `pair`; `name` follows a UE from slot to slot."""

    row: Row
    kind: str
    pair: str
    name: str
    x_m: float
    y_m: float


class Site(NamedTuple):
    """One cell. `cell` and `slot` are its fields in the columns that tell cells and slots apart."""

    cell: tuple[str, ...]
    slot: tuple[str, ...]
    enb: Node | None
    cellular: list[Node]
    transmitters: list[Node]
    receivers: list[Node]


def sites_of(table: Table) -> list[Site]:
    """Return the cells in the order of their first rows."""
    ends, by_cell, by_slot = ends_of(table.columns), table.where("cell"), table.where("slot")
    groups: dict[tuple[str, ...], list[Node]] = {}
    masts: dict[tuple[str, ...], list[Node]] = {}
    for row in table.rows:
        key = tuple(_label(row.fields[index]) for index in by_cell + by_slot)
        for node in _nodes(table, row, ends):
            (masts if node.kind == "enb" else groups).setdefault(key, []).append(node)
    if len(groups) > 1 and all(len({node.kind for node in nodes}) < len(_UES) for nodes in groups.values()):
        table.disown("slot" if by_slot else "cell")  # such as the time at which each UE was surveyed
        return sites_of(table)
    for place, index in enumerate(by_cell + by_slot):
        blank = [nodes[0].row.number for key, nodes in groups.items() if not key[place]]
        if 0 < len(blank) < len(groups):
            raise ValueError(f"row {blank[0]}: {table.titles[index]} is empty, though other rows have one")
    every_enb = [node for nodes in masts.values() for node in nodes]
    sites = []
    for key, nodes in (groups or {(): []}).items():
        cell, slot = key[: len(by_cell)], key[len(by_cell) :]
        try:
            enbs = masts.get(key) or [x for at, own in masts.items() if at[: len(cell)] == cell for x in own]
            sites.append(Site(cell, slot, _one_enb(enbs or every_enb), *_matched(nodes)))
        except ValueError as error:
            named = ", ".join(f"{table.titles[index]} {x}" for index, x in zip(by_cell + by_slot, key, strict=False))
            raise ValueError(f"{named}: {error}" if len(groups) > 1 else str(error)) from None
    return sites


def _label(field: str) -> str:
    """Return one spelling for 1, 1.0 and 01, as tools write a column with gaps."""
    whole = field.removesuffix(".0").removesuffix(",0")
    return whole.lstrip("0") or "0" if whole.isdecimal() else field


def _nodes(table: Table, row: Row, ends: list[str]) -> Iterator[Node]:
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
        yield Node(row, own, link, label, *place)


def _one_enb(enbs: list[Node]) -> Node | None:
    for other in enbs[1:]:
        if (other.x_m, other.y_m) != (enbs[0].x_m, enbs[0].y_m):
            raise ValueError(f"row {other.row.number} is a second eNB; a cell has one")
    return enbs[0] if enbs else None


def _matched(nodes: list[Node]) -> tuple[list[Node], list[Node], list[Node]]:
    """Match receivers to transmitters: by id where the pairs have ids, and otherwise in order."""
    cellular, transmitters, receivers = groups = [[node for node in nodes if node.kind == kind] for kind in _UES]
    if missing := [kind for kind, group in zip(_UES, groups, strict=True) if not group]:
        found = listing(f"{len(group)} {kind}" for kind, group in zip(_UES, groups, strict=True) if group)
        hint = " Each channel needs a cellular UE: a row of that type, or the columns cellular_x and cellular_y."
        raise ValueError(f"no row has the type {' or '.join(missing)}; found {found}.{'' if cellular else hint}")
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
