"""Branch and bound over which pairs are on, on one channel.

At a node each pair is on, off or open, and x says which of the open ones send. The node's bound is a plane in x that
lies above the sum rate:

- A rate is convex in the interference, so a pair does least harm when it comes last. Put the open pairs in any order,
  and let w[k, i] be what k takes from i's rate when all before it send. Any x then takes at least Σ w[k, i] x[k].
- If i is open too, that harm counts only where both send, and x[k] x[i] is at least 0 and at least x[k] + x[i] − 1.

Every order, and every choice between those two lower bounds, gives a plane, and so does any mean of planes. A few steps
of the Frank-Wolfe method look for a mean whose highest corner is low. The slopes of that mean also show which pairs are
settled.
"""

import math
from typing import NamedTuple

import numpy as np

from d2d_baselines.fixed_power.coupling import add_up
from d2d_gym.compiler.elementary import log1p
from d2d_gym.compiler.jit import inline, kernel, routine
from d2d_gym.compiler.simd import WIDTH, Lanes, absolute, aligned, load, maximum, muladd, spread, store, where
from d2d_gym.support.arrays import Floats, Ints

ON, _OPEN, _DISTURBANCE, _SLOPE = range(4)  # the rows of a node
_RATE, _GUESS, _NEW_SLOPE = range(3)  # the rows of `Stack.rows`
_MOST_STEPS = 10  # steps of the Frank-Wolfe method at one node
_HALVINGS = 5  # of the bisection that finds the length of a step
_HOPELESS = 8.0  # nats: the steps end once their number times the bound's lead over the record exceeds this
_SOFTNESS = 0.3  # nats: the slope at which a pair is guessed to be on by three quarters


class Stack(NamedTuple):
    """The nodes that are still to be searched, so that a search can pause, and scratch space."""

    nodes: Floats  # [node, row, pair]
    bounds: Floats  # [node], in nats
    best: Floats  # [pair]: 1 if it is on in the best schedule that the search itself found
    order: Ints  # the open pairs first, by falling slope
    rows: Floats  # [row, pair]
    harm: Floats  # [place in the order, lane]
    spare: Floats


def new_stack(noise: Floats, pairs: int) -> Stack:
    """Return a stack of one node, at which every pair is open."""
    width = len(noise)
    nodes = aligned(pairs + 1, 4, width)
    nodes[0] = 0.0
    nodes[0, _OPEN, :pairs], nodes[0, _DISTURBANCE] = 1.0, noise
    return Stack(
        nodes=nodes,
        bounds=np.full(pairs + 1, np.inf),
        best=np.zeros(pairs),
        order=np.arange(pairs),
        rows=aligned(3, width),
        harm=aligned(pairs, WIDTH),
        spare=aligned(WIDTH),
    )


@inline
def _least_harm(disturbance: Lanes, more: Lanes) -> Lanes:
    """Return a little less than the rate, in nats, that a link loses to `more` disturbance.

    The loss is 2 artanh(u), of which this takes the first three terms of the series.
    """
    after = disturbance + more
    u = more / muladd(2.0 * disturbance, after, disturbance + after)
    return u * muladd(u * u, muladd(u * u, 2 / 5, 2 / 3), 2.0)


@inline
def _guess(slope: Lanes) -> Lanes:
    """Return a softened x of a plane's highest corner."""
    return muladd(0.5, slope / (_SOFTNESS + absolute(slope)), 0.5)


@inline
def _sort(node: Floats, order: Ints) -> int:
    """Bring the order up to date, which takes few insertions, and return how many pairs are open."""
    count = 0
    for index in range(len(order)):
        pair, place = order[index], count
        if node[_OPEN, pair]:
            order[index] = order[count]
            while place and node[_SLOPE, order[place - 1]] < node[_SLOPE, pair]:
                order[place] = order[place - 1]
                place -= 1
            order[place] = pair
            count += 1
    return count


@routine
def _new_plane(cross: Floats, stack: Stack, node: Floats, count: int) -> float:
    """Find the plane that is lowest at the present guess. Leave its slopes in `rows`, and return its value at 0."""
    rows, width, height = stack.rows, node.shape[1], spread(0.0)
    for at in range(0, width, WIDTH):  # pairs that are on or off get a guess that settles the choice below
        settled = muladd(load(node[ON], at), 3.0, -1.0)
        store(rows[_GUESS], at, where(load(node[_OPEN], at) >= 1.0, _guess(load(node[_SLOPE], at)), settled))
    for place in range(count):
        store(stack.harm, place * WIDTH, 0.0)
    for at in range(0, width, WIDTH):
        disturbance, guess, loss = load(node[_DISTURBANCE], at), load(rows[_GUESS], at), spread(0.0)
        for place in range(count):
            pair = np.uint64(stack.order[place])
            more = load(cross[pair], at)
            harm = where(guess + rows[_GUESS, pair] >= 1.0, _least_harm(disturbance, more), 0.0)
            store(stack.harm, place * WIDTH, load(stack.harm, place * WIDTH) + harm)
            disturbance, loss = disturbance + more, loss + harm
        rate = load(rows[_RATE], at)
        store(rows[_NEW_SLOPE], at, rate - loss)
        height = height + load(node[ON], at) * rate + load(node[_OPEN], at) * loss
    for place in range(count):
        rows[_NEW_SLOPE, stack.order[place]] -= add_up(load(stack.harm, place * WIDTH), stack.spare)
    return add_up(height, stack.spare)


@inline
def _step_length(stack: Stack, node: Floats, rise: float) -> float:
    """Return how far toward the new plane the softened bound keeps falling."""
    length, step = 0.5, 0.25
    for _ in range(_HALVINGS):
        trend = spread(0.0)
        for at in range(0, node.shape[1], WIDTH):
            change = load(stack.rows[_NEW_SLOPE], at) - load(node[_SLOPE], at)
            trend = trend + load(node[_OPEN], at) * change * _guess(muladd(change, length, load(node[_SLOPE], at)))
        length += step if rise + add_up(trend, stack.spare) < 0 else -step
        step /= 2
    return length


@routine
def _bound(cross: Floats, stack: Stack, node: Floats, record: float) -> tuple[float, int, int]:
    """Return a node's bound, how many pairs are open and how many planes it took. With none open, it is exact."""
    for at in range(0, node.shape[1], WIDTH):
        store(stack.rows[_RATE], at, log1p(1.0 / load(node[_DISTURBANCE], at)))
    height, steps = 0.0, 0
    while True:
        count = _sort(node, stack.order)
        rise = _new_plane(cross, stack, node, count) - height
        length, gains = _step_length(stack, node, rise) if steps else 1.0, spread(0.0)
        for at in range(0, node.shape[1], WIDTH):
            slope = muladd(load(node[_SLOPE], at), 1 - length, length * load(stack.rows[_NEW_SLOPE], at))
            store(node[_SLOPE], at, slope)
            gains = muladd(load(node[_OPEN], at), maximum(slope, 0.0), gains)
        height += length * rise
        bound = height + add_up(gains, stack.spare)
        if bound <= record or count == 0 or steps == _MOST_STEPS or steps * (bound - record) > _HOPELESS:
            return bound, count, steps + 1
        steps += 1


@inline
def _settle(cross: Floats, node: Floats, pair: int, on: bool) -> None:
    node[_OPEN, pair], node[ON, pair] = 0.0, on
    for at in range(0, node.shape[1] if on else 0, WIDTH):
        store(node[_DISTURBANCE], at, load(node[_DISTURBANCE], at) + load(cross[pair], at))


@inline
def _most_telling(cross: Floats, stack: Stack, node: Floats, count: int) -> int:
    """Return the open pair to branch on: one with a high rate and much harm to open pairs, where planes fit worst."""
    best, highest = 0, -1.0
    for place in range(count):
        pair, harm = stack.order[place], spread(0.0)
        for at in range(0, node.shape[1], WIDTH):
            harm = muladd(load(node[_OPEN], at), _least_harm(load(node[_DISTURBANCE], at), load(cross[pair], at)), harm)
        score = math.sqrt(stack.rows[_RATE, pair]) * add_up(harm, stack.spare)
        if score > highest:
            best, highest = pair, score
    return best


@kernel
def explore(cross: Floats, stack: Stack, size: int, record: float, work_limit: float) -> tuple[int, float, float]:
    """Search the `size` nodes for a sum rate above the record. Return how many are left, the record and the work."""
    work = 0.0
    while size and work < work_limit:
        top, node = size - 1, stack.nodes[size - 1]
        bound, count, planes = _bound(cross, stack, node, record)
        work += planes * node.shape[1] * (count + 30) / 2000
        if count == 0 and bound > record:
            record = bound
            for pair in range(len(stack.best)):
                stack.best[pair] = node[ON, pair]
        if bound <= record:
            size -= 1
            continue
        stack.bounds[top], settled = min(stack.bounds[top], bound), False
        for place in range(count):
            pair = stack.order[place]
            if bound - abs(node[_SLOPE, pair]) <= record:
                _settle(cross, node, pair, node[_SLOPE, pair] > 0)
                settled = True
        if not settled:
            pair = _most_telling(cross, stack, node, count)
            for at in range(0, node.size, WIDTH):
                store(stack.nodes[size], at, load(node, at))
            _settle(cross, node, pair, False)
            _settle(cross, stack.nodes[size], pair, True)
            stack.bounds[size] = stack.bounds[top]
            size += 1
    return size, record, work
