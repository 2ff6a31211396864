"""The state of a batch of episodes over slots."""

from typing import NamedTuple, TypeAlias

from d2d_gym.compiler.jit import inline
from d2d_gym.compiler.pinned import Pinned
from d2d_gym.kernels.market import Market
from d2d_gym.kernels.observe import MarketOffsets
from d2d_gym.kernels.radio import Radio
from d2d_gym.kernels.sampling import Terrain
from d2d_gym.kernels.slots.drift import Motion, Walk
from d2d_gym.kernels.slots.errors import Errors
from d2d_gym.support.arrays import Array, Bools, Floats, Ints

TALLIES = 8  # the columns of `Slots.tallies`, each a sum over the slots played
OBJECTIVE, TOTAL_UTILITY, CELLULAR_DATA, D2D_DATA, TOTAL_POWER, OUTAGES, SILENCES, SWITCHES = range(TALLIES)
CHANNEL_OBJECTIVE, CHANNEL_UTILITY = range(2)  # the rows of `Slots.last_channels`


class SlotOffsets(NamedTuple):
    """Where the fields of slots start in an observation, or in a pair's row. A field may be `ABSENT`."""

    own_gain: int
    interference: int
    enb_gain: int
    means: int
    last_choice: int
    last_channel: int
    last_rate: int
    power: int
    charge: int
    pace: int
    mean_pace: int
    pairs_left: int
    slots_left: int
    payload_left: int
    needed_rate: int
    mean_payload_left: int
    episode_rate: int
    backlog: int
    waited: int
    mean_own_gain: int
    mean_interference: int
    mean_enb_gain: int
    mean_rate: int


class SignalOffsets(NamedTuple):
    """Where the fields that "local_signals" adds start in a pair's row."""

    echo: int
    price: int
    worth: int
    power: int
    probes_left: int
    chance: int
    neighbour_index: int
    neighbour_gain_from: int
    neighbour_gain_to: int
    neighbour_channel: int
    neighbour_power: int
    neighbour_rate: int
    neighbour_interference: int


class SlotRules(NamedTuple):
    """What all envs of a batch share."""

    action_mode: int
    observation: int
    reward_scale: float
    num_slots: int  # of an episode that the kernel draws
    report_delay: int
    errors: Errors
    switch_cost: float
    over_episode: bool  # the objective is of the mean rates
    no_data: Floats  # [UE]: its term at a mean rate of 0, from which an objective over the episode starts
    payload: float  # what a pair has to send as the episode starts, in units of one slot's rate; infinite for no end
    weight: float  # what bids count for a unit of a pair's rate
    probes: int  # before each slot
    arrival_rate: float
    packet_size: float  # in units of one slot's rate
    delay_cost: float


class Offsets(NamedTuple):
    """Where each field of the observation starts."""

    market: MarketOffsets
    slots: SlotOffsets
    signals: SignalOffsets


class Stages(NamedTuple):
    """The addresses of the functions that only some settings need. An unused one has 0, and is never compiled."""

    observe: int = 0  # one of the stages in `observe.py`, or `observe_signals`
    draw: int = 0  # `draw_slot`, unless Python draws
    misreport: int = 0
    hear_echoes: int = 0
    admit_packets: int = 0
    release_packets: int = 0


class Slots(NamedTuple):
    """The state that every episode has beside its market and its walk. Every array has a row for each env."""

    seed: Array
    episode: Ints  # how many episodes this seed has given
    key: Array  # of the episode's random draws
    fed: Bools  # whether Python loads the slots, at least one ahead; otherwise the kernel draws them
    num_slots: Ints
    slot: Ints  # how many have been played
    probed: Ints  # how many probes the present slot has had
    placed: Ints  # how many pairs have their choice in the present slot
    # The next three are ring buffers, [slot modulo their length, ...], from the reported slot to the coming slots.
    positions: Floats
    means: Floats  # the gains without fading
    links: Floats  # the true gains, which only outcomes and measurements read
    report: Floats  # the gains as they are reported, which observations and bids read
    first_charge: Floats  # [pair]
    pair_state: Floats  # as in `Radio`
    episode_terms: Floats  # [UE]: its present term of an objective over the episode
    paid: Floats  # what this slot's steps have been paid so far, in units of the objective
    # The next four describe the last slot that was played.
    last_choice: Ints  # [pair]
    last_ues: Floats  # [quantity, UE]
    last_channels: Floats  # [CHANNEL_OBJECTIVE or CHANNEL_UTILITY, channel]
    last_terms: Floats  # [UE]: what it added to the episode's objective
    tallies: Floats
    order: Array  # in: LOOK, STEP, DRAW or BEGIN
    action: Ints  # in
    cap_w: Floats  # in: [pair], of a continuous action; otherwise empty
    reward: Floats  # out
    played: Bools  # out: the last step ended a slot
    ended: Bools  # out


class Measurements(NamedTuple):
    """What the pairs measured in the last probe or slot, with a row for each env. Only local observations use it."""

    choice: Ints  # [pair]
    rate: Floats  # [pair]
    heard_w: Floats  # [channel, pair]: noise and interference
    means: Floats  # [pair, own gain | interference | eNB gain | rate, channel]: running means; the rate uses channel 0


class Signals(NamedTuple):
    """What "local_signals" adds to the `Measurements`."""

    channel: Ints  # [pair]: where it sent, or NOBODY
    power_w: Floats  # [pair]
    echo: Floats  # [channel, pair]
    price: Floats  # [channel, pair]
    neighbours: Ints  # [pair, rank]


class Queues(NamedTuple):
    """The pairs' queues of packets. Every array has a row for each env.

    The *window* is a number of slots that exceeds the longest wait of any packet. Python widens it when it gets tight.
    """

    arrivals: Ints  # [slot modulo this axis, pair]: a ring buffer of the numbers of packets that arrive
    waiting: Ints  # [slot modulo the window, pair]: how many of the packets that arrived in this slot still wait
    length: Ints  # [pair]: how many wait in all, one that is partly sent included
    oldest: Ints  # [pair]: the slot in which its oldest waiting packet arrived
    delays: Ints  # [delay in slots, within the window]: how many packets were delivered with that delay


class SlotParts(NamedTuple):
    """All that the kernels know of a batch."""

    terrain: Terrain
    motion: Motion
    radio: Radio
    rules: SlotRules
    offsets: Offsets
    stages: Stages
    state: Slots
    markets: Market
    walks: Walk
    measured: Measurements
    signals: Signals
    queues: Queues


SlotBatch: TypeAlias = Pinned[SlotParts]


@inline
def reported_slot(report_delay: int, slot: int, num_slots: int) -> int:
    """Return the slot whose gains are reported after `slot` slots have been played."""
    return min(max(slot - report_delay, 0), num_slots - 1)
