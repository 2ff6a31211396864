"""The state of a batch of episodes over slots."""

from typing import NamedTuple, TypeAlias

from d2d_gym.compiler.jit import inline
from d2d_gym.compiler.pinned import Pinned
from d2d_gym.kernels.market import Market
from d2d_gym.kernels.radio import Radio
from d2d_gym.kernels.sampling import Terrain
from d2d_gym.kernels.slots.drift import Motion, Walk
from d2d_gym.support.arrays import Array, Bools, Floats, Ints

TALLIES = 8  # sums over the slots played
OBJECTIVE, TOTAL_UTILITY, CELLULAR_DATA, D2D_DATA, TOTAL_POWER, OUTAGES, SILENCES, SWITCHES = range(TALLIES)


class SlotRules(NamedTuple):
    """What all envs of a batch share."""

    action_mode: int
    observation: int
    reward_scale: float
    over_episode: bool  # the objective is of the mean rates
    silent_total: float  # that of silent pairs in each slot, or over the episode that of all UEs with no data
    num_slots: int  # of an episode that the kernel draws
    report_delay: int
    switch_cost: float
    payload: float  # in units of one slot's rate; infinite for none
    weight: float  # what a unit of it is worth
    draw_address: int  # of `draw_slot`, or 0 if Python draws
    observe_address: int  # of one of the stages in `observe.py`


class Slots(NamedTuple):
    """The state beside the markets and the walks, an env to a row."""

    seed: Array
    episode: Ints  # how many episodes this seed has given
    key: Array
    fed: Bools  # Python loads the slots, at least one ahead
    num_slots: Ints
    slot: Ints  # how many have been played
    placed: Ints
    positions: Floats  # [slot modulo this axis, ...], as are the next two: from the report to the coming slot
    means: Floats
    links: Floats
    first_charge: Floats  # [pair]
    pair_state: Floats  # as in `Radio`
    sent: Floats  # [UE]: the sum of its rates so far, as they arrived
    forfeit: Floats  # [pair]: what the last slot took back for a payload that was not delivered
    paid: Floats  # what this slot's steps have been paid so far, in units of the objective
    last_choice: Ints  # [pair], of the last slot played, as are the next three
    last_ues: Floats  # [quantity, UE]
    last_channels: Floats  # [objective | utility, channel]
    heard_w: Floats  # [channel, pair]: noise and interference; kept for the local observations alone
    row_means: Floats  # [pair, field]: the running means of "local_history"
    tallies: Floats
    order: Array  # in: LOOK, STEP, DRAW or BEGIN
    action: Ints  # in
    cap_w: Floats  # in: [pair], of a continuous action; otherwise empty
    reward: Floats  # out
    played: Bools  # out: the last step ended a slot
    ended: Bools  # out


SlotBatch: TypeAlias = Pinned[tuple[Terrain, Motion, Walk, Radio, SlotRules, Slots, Market]]


@inline
def reported_at(rules: SlotRules, state: Slots, env: int) -> int:
    """Return where the slot that an env reports is kept."""
    reported = min(max(state.slot[env] - rules.report_delay, 0), state.num_slots[env] - 1)
    return int(reported % state.links.shape[1])
