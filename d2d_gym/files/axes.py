"""Which axis of a user's arrays is which.

A layout is the order of the axes of `pair_to_pair`. Every other array has those of them that it needs, in that order.
"""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np

from d2d_gym.files.messages import option
from d2d_gym.support.arrays import Array

_STACKS = ("episode", "cell", "slot")
_ORDER = (*_STACKS, "channel", "tx", "rx")
_ABSENT = {
    "cellular_to_enb": ("channel", "rx"),
    "cellular_to_pair": ("channel",),
    "pair_to_enb": ("rx",),
    "pair_to_pair": (),
    "charge": ("slot", "channel", "rx"),
}
_CLEAR_DB = 10.0


class Layout(NamedTuple):
    """The axes of `pair_to_pair` in a file, and the length of each. "channel" is K, whether or not it is an axis."""

    axes: tuple[str, ...]
    sizes: Mapping[str, int]

    def __str__(self) -> str:
        return ",".join(self.axes)

    def without(self, *axes: str) -> Self:
        """Return the layout of arrays that are the same all along some axes."""
        return self._replace(axes=tuple(axis for axis in self.axes if axis not in axes))

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape that an array has in the file."""
        return tuple(self._size(name, axis) for axis in self.without(*_ABSENT[name]).axes)

    def fits(self, arrays: Mapping[str, Array]) -> bool:
        """Whether the shapes agree but for axes of length 1, which MATLAB adds and drops."""
        return all(x.squeeze().shape == tuple(n for n in self.shape(name) if n != 1) for name, x in arrays.items())

    def arranged(self, name: str, values: Array) -> Array:
        """Return an array with the axes (episode, slot or cell, then those of `Cell.from_gains`)."""
        axes = self.without(*_ABSENT[name]).axes
        ordered = values.reshape(self.shape(name)).transpose(np.argsort([_ORDER.index(axis) for axis in axes]))
        own = ordered.shape[sum(axis in _STACKS for axis in axes) :]
        return ordered.reshape(self.sizes["episode"] if "episode" in axes else 1, -1, *own)

    def _size(self, name: str, axis: str) -> int:
        return self.sizes["channel" if axis == "tx" and name.startswith("cellular") else axis]


def checked_axes(text: object, over_time: bool) -> tuple[str, ...]:
    """Parse the option `axes`."""
    axes = tuple(re.findall(r"\w+", str(text).lower().replace("transmitter", "tx").replace("receiver", "rx")))
    extra = [axis for axis in _ORDER[:-2] if axis != "cell" or not over_time]
    if len(set(axes)) < len(axes) or not {"tx", "rx"} <= set(axes) <= {"tx", "rx", *extra}:
        raise ValueError(
            f"axes must name each axis of pair_to_pair once: tx, rx and any of {', '.join(extra)}; got {text!r}"
        )
    return axes


def layout_of(blocks: Mapping[str, Array], stated: tuple[str, ...] | None, over_time: bool) -> Layout:
    """Return the stated layout, or else the one that the shapes leave."""
    fitting = [
        layout for axes in ([stated] if stated else _usual(over_time)) for layout in _sized(axes, blocks, bool(stated))
    ]
    if not fitting:
        raise ValueError(_misfit(blocks, stated, over_time))

    def rank(layout: Layout) -> tuple[bool, int]:
        return any(x.shape != layout.shape(name) for name, x in blocks.items()), len(set(layout.axes) & set(_STACKS))

    best = min(map(rank, fitting))
    distinct: dict[object, Layout] = {}
    for layout in fitting:
        if rank(layout) == best:
            distinct.setdefault(tuple((x, layout.sizes[x]) for x in layout.axes if layout.sizes[x] > 1), layout)
    first, *others = distinct.values()
    if others:
        _refuse_if_unclear(list(distinct.values()), blocks["pair_to_pair"])
    if not stated and "episode" in first.axes:
        _refuse_if_time_comes_first(first, blocks["pair_to_pair"])
    return first


def _usual(over_time: bool) -> Iterator[tuple[str, ...]]:
    """Yield the layouts that need no stating, the documented ones first. [rx, tx] always does."""
    one = "slot" if over_time else "cell"
    ends: list[tuple[tuple[str, ...], tuple[str, ...]]] = [((), ()), ((one,), ()), ((), (one,))]
    if over_time:
        ends.append((("episode", "slot"), ()))
        for pair in itertools.permutations(("slot", "episode")):
            ends += [((), pair), (pair[:1], pair[1:])]
    for before, after in ends:
        for own in (("tx", "rx"), ("channel", "tx", "rx"), ("tx", "rx", "channel")):
            yield *before, *own, *after


def _sized(axes: tuple[str, ...], blocks: Mapping[str, Array], stated: bool) -> Iterator[Layout]:
    to_enb, among = blocks["cellular_to_enb"], blocks["pair_to_pair"]
    free = ["channel", *(axis for axis in axes if axis in _STACKS)]
    for lengths in itertools.product(sorted({1, *to_enb.shape}), repeat=len(free)):
        if math.prod(lengths) == to_enb.size > 0 and (pairs := blocks["cellular_to_pair"].size // to_enb.size):
            layout = Layout(axes, dict(zip(free, lengths, strict=True), tx=pairs, rx=pairs))
            # With one channel, only the number of axes tells whether the gains are per channel.
            per_channel = among.ndim == len(free) + 2
            if layout.fits(blocks) and (stated or lengths[0] > 1 or per_channel == ("channel" in axes)):
                yield layout


def _decibels(layout: Layout, among: Array) -> Array:
    return np.asarray(10 * np.log10(np.maximum(layout.arranged("pair_to_pair", among)[:20, :200], 1e-30)))


def _refuse_if_unclear(layouts: list[Layout], among: Array) -> None:
    """Keep the first layout if the gains favour it, or if the others just move the channel axis and are no better."""

    def contrast_db(layout: Layout) -> float:
        decibels, own = _decibels(layout, among), np.eye(layout.sizes["tx"], dtype=bool)
        return 0.0 if own.all() else float(abs(decibels[..., own].mean() - decibels[..., ~own].mean()))

    contrasts_db = list(map(contrast_db, layouts))
    only_channel_moves = all(x.without("channel") == layouts[0].without("channel") for x in layouts)
    if only_channel_moves and max(contrasts_db) < contrasts_db[0] + _CLEAR_DB:
        return
    likely = [x for x, db in zip(layouts, contrasts_db, strict=True) if db > max(contrasts_db) - _CLEAR_DB]
    if likely == layouts[:1]:
        return
    hint = f" The pairs' own links make a strong diagonal only in [{likely[0]}]." if len(likely) == 1 else ""
    raise ValueError(
        f"pair_to_pair has shape {among.shape}, which may be {' or '.join(f'[{x}]' for x in layouts)}.{hint} "
        f"State the order, which the other blocks follow, as in {option('axes', str(likely[0]))}."
    )


def _refuse_if_time_comes_first(layout: Layout, among: Array) -> None:
    decibels = _decibels(layout, among)
    if min(decibels.shape[:2]) > 1:
        between_episodes, between_slots = (abs(np.diff(decibels, axis=axis)).mean() for axis in (0, 1))
        if between_slots > (1.1 + 4 / math.sqrt(decibels.size)) * between_episodes:  # clear of chance
            swapped = ",".join({"slot": "episode", "episode": "slot"}.get(axis, axis) for axis in layout.axes)
            raise ValueError(
                f"read as [{layout}], the gains change more from slot to slot than from episode to episode. "
                f"State the order, as in {option('axes', swapped)}."
            )


def _misfit(blocks: Mapping[str, Array], stated: tuple[str, ...] | None, over_time: bool) -> str:
    to_enb, among = blocks["cellular_to_enb"], blocks["pair_to_pair"]
    found = "the shapes are " + ", ".join(f"{name} {block.shape}" for name, block in blocks.items())
    if stated:
        letters = {"channel": "K", "tx": "D", "rx": "D"} | {axis: f"{axis}s" for axis in _STACKS}
        wanted = (str(Layout(stated, letters).shape(name)).replace("'", "") for name in blocks)  # type: ignore[arg-type]
        return f"{found}, but axes={','.join(stated)} needs {', '.join(wanted)}"
    if to_enb.squeeze().ndim <= 1 and among.ndim in (2, 3):
        pairs = among.shape[1]
        layout = Layout(_ORDER[-among.ndim :], {"channel": to_enb.size, "tx": pairs, "rx": pairs})
        for name, block in blocks.items():
            if not layout.fits({name: block}):
                hint = (
                    " It looks transposed: blocks are [transmitter, receiver]. If pair_to_pair is [receiver, "
                    f"transmitter] too, state {option('axes', str(layout).replace('tx,rx', 'rx,tx'))}."
                )
                return (
                    f"{found}. {name} must have shape {layout.shape(name)} to go with {to_enb.size} channels and "
                    f"{pairs} pairs.{hint if block.shape[::-1] == layout.shape(name) else ''}"
                )
    return (
        f"{found}. They must be (K,), (K, D), (D,) and (D, D), or (K, D) and (K, D, D) for the last two, as "
        f"[transmitter, receiver], and all may have an axis of {'slots' if over_time else 'cells'} first or last. "
        f"State any other order, as in {option('axes', 'rx,tx,slot' if over_time else 'rx,tx,cell')}."
    )
