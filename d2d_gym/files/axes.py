"""Which axis of a user's arrays is which.

The option `axes` names the axes of `pair_to_pair`. Every other array has the axes that it needs, in the same order.
Cellular UE k is both a transmitter and channel k, so the cellular UEs' axis may stand in the place of the transmitters'
axis, of the channels' axis, or of both.
"""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from d2d_gym.files.messages import option, warn
from d2d_gym.support.arrays import Array

Axes: TypeAlias = tuple[str, ...]
_STACKS = ("episode", "cell", "slot")  # the axes along which drops are stacked
_ORDER = (*_STACKS, "channel", "tx", "rx")
_SYNONYMS = {"transmitter": "tx", "receiver": "rx", "drop": "cell"}
# The axes of `pair_to_pair` that another array lacks.
_ABSENT = {
    "cellular_to_enb": ("rx",),
    "pair_to_enb": ("rx",),
    "charge": ("slot", "channel", "rx"),
    "arrivals": ("channel", "rx"),
}
_CLEAR_DB = 10.0  # how much more the diagonal must stand out in one order than in another, to decide between them


class AxisOrder(NamedTuple):
    """One way to read a file: the axes of `pair_to_pair` and of `cellular_to_pair`, and the length of each."""

    axes: Axes
    cellular: Axes
    sizes: Mapping[str, int]  # "channel" is K, whether or not it is an axis

    @property
    def is_unusual(self) -> bool:
        """Whether the cellular UEs' axis is anywhere but in the transmitters' place."""
        return self.cellular != _without(self.axes, "channel")

    def without(self, *axes: str) -> Self:
        """Return the order of arrays that are the same all along some axes."""
        spared = set() if "tx" in self.cellular else {"channel"}
        return self._replace(axes=_without(self.axes, *axes), cellular=_without(self.cellular, *set(axes) - spared))

    def axes_of(self, name: str) -> Axes:
        """Return the axes that an array has in the file."""
        own = tuple(x.replace("tx", "channel") for x in self.cellular) if name.startswith("cellular") else self.axes
        return _without(own, *_ABSENT.get(name, ()))

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape that an array has in the file."""
        return tuple(self.sizes[axis] for axis in self.axes_of(name))

    def fits(self, arrays: Mapping[str, Array]) -> bool:
        """Whether the shapes agree but for axes of length 1."""
        return all(x.squeeze().shape == tuple(n for n in self.shape(name) if n != 1) for name, x in arrays.items())

    def is_exact(self, arrays: Mapping[str, Array]) -> bool:
        """Whether shapes that fit agree in their axes of length 1 too. A vector may be a row or a column."""
        return all(
            x.shape == self.shape(name) or (x.ndim, len(self.shape(name))) == (2, 1) for name, x in arrays.items()
        )

    def arranged(self, name: str, values: Array) -> Array:
        """Return an array with the axes (episode, slot or drop, then those of `Cell.from_gains`)."""
        axes = self.axes_of(name)
        wanted = sorted(set(axes), key=_ORDER.index)
        # Where two axes are "channel", this takes the diagonal: each cellular UE on its own channel.
        ordered = np.einsum(values.reshape(self.shape(name)), [*map(_ORDER.index, axes)], [*map(_ORDER.index, wanted)])
        own = (self.sizes[axis] for axis in _without(tuple(wanted), *_STACKS))
        return np.reshape(ordered, (self.sizes["episode"] if "episode" in axes else 1, -1, *own))


def order_of(blocks: Mapping[str, Array], stated: str | None, over_time: bool) -> AxisOrder:
    """Return the order of the blocks' axes: the `stated` order, or else the order that their shapes allow.

    If the shapes allow several orders, an error or a warning names them.
    """
    among = blocks["pair_to_pair"]
    wanted = list(_usual(over_time)) if stated is None else _parsed(stated, over_time)
    fitting = [order for axes in wanted for order in _sized(*axes, blocks)]
    if not fitting:
        raise ValueError(_misfit(blocks, None if stated is None else wanted[0], over_time))

    def rank(order: AxisOrder) -> tuple[bool, bool, int, int]:
        stacks = [order.sizes[axis] for axis in order.axes if axis in _STACKS]
        return order.is_unusual, not order.is_exact(blocks), stacks.count(1), abs(len(stacks) - (len(blocks) == 1))

    distinct: dict[object, AxisOrder] = {}
    for order in sorted(fitting, key=rank):
        lengths = tuple(
            tuple((x, order.sizes[x]) for x in order.axes_of(name) if order.sizes[x] > 1) for name in blocks
        )
        distinct.setdefault(lengths, order)
    first, *others = distinct.values()
    if others := [order for order in others if rank(order)[1:3] <= rank(first)[1:3]]:
        names = _named([first, *others])
        ambiguity = f"pair_to_pair has shape {among.shape}, so the file can be read as {' or as '.join(names)}."
        cure = f"State the order with {option('axes', '...')}"
        cure += "." if stated else ", and write rx,tx for tx,rx if the receivers' axis comes first."
        if stated is None and any(_is_as_likely(other, first, blocks) for other in others):
            raise ValueError(f"{ambiguity} {cure}")
        warn(f"{ambiguity} The first is taken. {cure}")
    if stated is None and "episode" in first.axes:
        _refuse_if_time_comes_first(first, among)
    return first


def _without(axes: Axes, *absent: str) -> Axes:
    return tuple(axis for axis in axes if axis not in absent)


def _with_cellular(axes: Axes) -> list[tuple[Axes, Axes]]:
    """Pair the axes of `pair_to_pair` with each order of axes that `cellular_to_pair` can then have."""
    return [
        (axes, x) for x in ([_without(axes, "channel"), _without(axes, "tx"), axes] if "channel" in axes else [axes])
    ]


def _parsed(text: object, over_time: bool) -> list[tuple[Axes, Axes]]:
    parts = str(text).lower().split("+", 1)
    axes, *own = (tuple(_SYNONYMS.get(word, word) for word in re.findall(r"\w+", part)) for part in parts)
    extra = [axis for axis in _ORDER[:-2] if axis != "cell" or not over_time]
    if len(set(axes)) < len(axes) or not {"tx", "rx"} <= set(axes) <= {"tx", "rx", *extra}:
        raise ValueError(
            f"axes must name each axis of pair_to_pair once: tx, rx and any of {', '.join(extra)}; got {text!r}"
        )
    if own and sorted(own[0]) not in (sorted(x) for _, x in _with_cellular((*_without(axes, "channel"), "channel"))):
        raise ValueError(
            f"after the +, axes must name those of cellular_to_pair, with tx, channel or both; got {text!r}"
        )
    return [(axes, own[0])] if own else _with_cellular(axes)


def _usual(over_time: bool) -> Iterator[tuple[Axes, Axes]]:
    """Yield the orders that are tried when the user states none, the documented orders first. All have tx before rx."""
    one = "slot" if over_time else "cell"
    ends: list[tuple[Axes, Axes]] = [((), ()), ((one,), ()), ((), (one,))]
    if over_time:
        ends.append((("episode", "slot"), ()))
        for pair in itertools.permutations(("slot", "episode")):
            ends += [((), pair), (pair[:1], pair[1:])]
    for before, after in ends:
        for own in (("tx", "rx"), ("channel", "tx", "rx"), ("tx", "rx", "channel")):
            yield from _with_cellular((*before, *own, *after))


def _sized(axes: Axes, cellular: Axes, blocks: Mapping[str, Array]) -> Iterator[AxisOrder]:
    """Yield each way to give the axes lengths that fit. An axis that the file leaves out has length 1."""
    lengths = blocks["pair_to_pair"].squeeze().shape
    channels = {1, *blocks["cellular_to_enb"].shape} if "cellular_to_enb" in blocks and "channel" not in axes else {1}
    for longer, count in itertools.product(itertools.combinations(axes, len(lengths)), channels):
        sizes = dict.fromkeys(axes, 1) | {"channel": count} | dict(zip(longer, lengths, strict=True))
        if sizes["tx"] == sizes["rx"] and all(sizes.values()) and AxisOrder(axes, cellular, sizes).fits(blocks):
            yield AxisOrder(axes, cellular, sizes)


def _named(orders: list[AxisOrder]) -> Iterator[str]:
    for order in orders:
        is_twin = sum(other.axes == order.axes for other in orders) > 1
        text = ",".join(order.axes) + (f"+{','.join(order.cellular)}" if is_twin else "")
        counts = (f"{x}s: {order.sizes[x]}" for x in _ORDER[:-2] if x in order.sizes)
        yield f'axes="{text}" ({", ".join(counts).replace("cell", "drop")}, pairs: {order.sizes["tx"]})'


def _decibels(order: AxisOrder, among: Array) -> Array:
    return np.asarray(10 * np.log10(np.maximum(order.arranged("pair_to_pair", among), 1e-30)))


def _is_as_likely(other: AxisOrder, first: AxisOrder, blocks: Mapping[str, Array]) -> bool:
    """Return whether the `other` order is so plausible that the `first` order is no safe default.

    A safe default fits the shapes at least as exactly as its rival, and the pairs' own links stand out on its diagonal.
    """

    def contrast_db(order: AxisOrder) -> float:
        decibels, own = _decibels(order, blocks["pair_to_pair"]), np.eye(order.sizes["tx"], dtype=bool)
        return 0.0 if own.all() else float(abs(decibels[..., own].mean() - decibels[..., ~own].mean()))

    ours, theirs = (_without(order.axes, "channel") for order in (first, other))
    moves_a_stack = (
        ours != theirs
        and set(ours) == set(theirs)
        and not other.is_unusual
        and (first.sizes["tx"] > 1 or len(ours) > 3)
    )
    margin_db = -_CLEAR_DB if moves_a_stack else _CLEAR_DB
    return other.is_exact(blocks) > first.is_exact(blocks) or contrast_db(other) > contrast_db(first) + margin_db


def _refuse_if_time_comes_first(order: AxisOrder, among: Array) -> None:
    decibels = _decibels(order, among)
    if min(decibels.shape[:2]) > 1:
        between_episodes, between_slots = (abs(np.diff(decibels, axis=axis)).mean() for axis in (0, 1))
        if between_slots > (1.1 + 4 / math.sqrt(decibels.size)) * between_episodes:  # a margin against chance
            swapped = ",".join({"slot": "episode", "episode": "slot"}.get(axis, axis) for axis in order.axes)
            raise ValueError(
                f"read as [{','.join(order.axes)}], the gains change more from slot to slot than from episode to "
                f"episode. State the order, as in {option('axes', swapped)}."
            )


def _misfit(blocks: Mapping[str, Array], stated: tuple[Axes, Axes] | None, over_time: bool) -> str:
    found = "the shapes are " + ", ".join(f"{name} {block.shape}" for name, block in blocks.items())
    letters = {"channel": "K", "tx": "D", "rx": "D"} | {axis: f"{axis}s" for axis in _STACKS}
    order = AxisOrder(*stated or (("tx", "rx"),) * 2, {})
    needs = ", ".join(str(tuple(letters[axis] for axis in order.axes_of(name))) for name in blocks).replace("'", "")
    if stated:
        return f"{found}, but axes={','.join(stated[0])} needs {needs}"
    return (
        f"{found}. For K channels and D pairs they must be {needs}, as [transmitter, receiver]. The pairs' gains may "
        f"have an axis of channels, and all may have an axis of {'slots' if over_time else 'drops'}, first or last. "
        f"State any other order, such as that of transposed blocks, as in {option('axes', 'rx,tx')}."
    )
