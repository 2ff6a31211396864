"""Where games are laid out side by side.

One game is a chain of dependent steps that leaves the processor idle, so up to `LANES` games with the same number of
players advance in lockstep, in blocks of one vector each. Player 0 of a game is the cellular UE. The pairs follow in
rising order, which makes a package's value the same to the last bit however it came about.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.compiler.jit import inline
from d2d_gym.compiler.simd import WIDTH, Lanes, aligned, load, store
from d2d_gym.support.arrays import Floats, Ints

LANES = 8 * WIDTH
# A UE's WHOLE_TERM is its share of the objective, as the user sees it. Its TERM is what it adds to its channel's
# value: the whole term less what the UE would count if it sent nothing. That subtraction can lose precision.
QUANTITIES = 6
POWER, RATE, LIFETIME, UTILITY, TERM, WHOLE_TERM = range(QUANTITIES)
LIMIT = TERM  # the row TERM holds the player's power limit until the game is scored
ROWS = QUANTITIES + 3  # three more rows hold intermediate results, which are not recorded
SINR, SENT, BEFORE = range(QUANTITIES, ROWS)


class Games(NamedTuple):
    """Scratch space for one thread. Callers fill `players` and read `results` and `total`."""

    players: Ints  # [player, lane]: the channel, then the pairs at their levels
    results: Floats  # [player, quantity, lane]
    total: Floats  # [lane]: the sum of the terms; during play, how far the powers last moved
    coupling: Floats  # [block, receiver, transmitter, lane], flat; the noise is on the diagonal
    offsets: Ints  # [ROW | COLUMN, player, lane of a block]: where its gains are in the flat links
    places: Ints  # [lane]; this and the next three arrays are scratch space for callers
    package: Ints  # a list of players
    candidates: Ints  # a second list, with room for every pair at every level
    load: Ints  # [channel]
    play_address: int  # of the stage that plays the power game, or that applies the fixed powers


def new_games(channels: int, pairs: int, levels: int, play_address: int) -> Games:
    """Allocate scratch space. It takes O(K + D²) of memory."""
    n = pairs + 1
    return Games(
        players=np.zeros((n, LANES), np.int64),
        results=aligned(n, ROWS, LANES),
        total=aligned(LANES),
        coupling=aligned(max(n, 24) ** 2 * WIDTH),
        offsets=np.empty((2, n, WIDTH), np.int64),
        places=np.empty(LANES, np.int64),
        package=np.empty(n, np.int64),
        candidates=np.empty(n * levels, np.int64),
        load=np.empty(channels, np.int64),
        play_address=play_address,
    )


@inline
def lanes_for(games: Games, n: int) -> int:
    """Return how many games of `n` players fit at once."""
    return LANES if n <= 8 else min(LANES, games.coupling.size // (n * n * WIDTH) * WIDTH)


@inline
def get(games: Games, player: int, quantity: int, block: int) -> Lanes:
    """Return a player's quantity in each game of a block."""
    return load(games.results, (player * ROWS + quantity) * LANES + block)


@inline
def put(games: Games, player: int, quantity: int, block: int, value: Lanes | float) -> None:
    """Set a player's quantity in each game of a block."""
    store(games.results, (player * ROWS + quantity) * LANES + block, value)


@inline
def link_at(block: int, n: int, receiver: int, transmitter: int) -> int:
    """Return a flat index into `Games.coupling`."""
    return block * n * n + (receiver * n + transmitter) * WIDTH
