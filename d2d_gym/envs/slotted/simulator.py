"""A batch of episodes over slots."""

from typing import Any

import numpy as np

from d2d_gym.cell import Cell, key_of, with_pair_state
from d2d_gym.envs.observations import ACTION_MODES
from d2d_gym.envs.simulator import Simulator
from d2d_gym.envs.slotted.keywords import SlotSetup
from d2d_gym.envs.slotted.observations import SLOT_OBSERVATIONS, SlotLayout
from d2d_gym.kernels.episode import BEGIN, DRAW, LOOK
from d2d_gym.kernels.radio import CHARGE, LAST_CHANNEL, radio_of
from d2d_gym.kernels.sampling import terrain_of
from d2d_gym.kernels.slots import state as tally
from d2d_gym.kernels.slots.drift import new_walk
from d2d_gym.kernels.slots.episode import advance_slots
from d2d_gym.kernels.slots.state import SlotRules, Slots
from d2d_gym.kernels.workspace import QUANTITIES
from d2d_gym.outcome import Outcome, outcome_of
from d2d_gym.rendering.history import History
from d2d_gym.slots.feeds import Feed, SampledFeed, motion_of
from d2d_gym.slots.trace import Trace, TraceFeed
from d2d_gym.slots.view import SlotView
from d2d_gym.support.arrays import Bools, Floats, Floats32, Ints


class SlotSimulator(Simulator):
    """The episodes of `D2DSlotsEnv`. It keeps the slots from the reported one to the next, however long they are."""

    BID_PARTS = {"channels": 4, "full": 4}  # noqa: RUF012
    setup: SlotSetup
    state: Slots

    def _new_state(self, num_envs: int) -> Slots:
        config, depth = self.setup.config, self.setup.dynamics.report_delay + 2
        channels, pairs = config.num_channels, config.num_pairs
        self.extra = new_walk(config, num_envs)
        self._feeds: dict[int, tuple[Feed, int]] = {}  # with how many slots each has loaded
        self._played: dict[int, list[tuple[Ints, Floats, float]]] = {}  # choices, pair_state before, objective
        return Slots(
            **self._common_state(num_envs),
            key=np.zeros(num_envs, np.uint64),
            fed=np.zeros(num_envs, bool),
            num_slots=np.zeros(num_envs, np.int64),
            slot=np.zeros(num_envs, np.int64),
            positions=np.zeros((num_envs, depth, channels + 2 * pairs, 2)),
            means=np.zeros((num_envs, depth, *config.links_shape)),
            links=np.zeros((num_envs, depth, *config.links_shape)),
            first_charge=np.zeros((num_envs, pairs)),
            pair_state=np.zeros((num_envs, pairs, 4)),
            paid=np.zeros(num_envs),
            last_choice=np.full((num_envs, pairs), -1),
            last_ues=np.zeros((num_envs, QUANTITIES, channels + pairs)),
            last_channels=np.zeros((num_envs, 2, channels)),
            heard_w=np.zeros((num_envs, channels if self.setup.observation == "local" else 0, pairs)),
            tallies=np.zeros((num_envs, tally.TALLIES)),
        )

    def _kernel(self, observation: str | None = None) -> tuple[Any, tuple[Any, ...]]:
        config, dynamics = self.setup.config, self.setup.dynamics
        modes = (
            ACTION_MODES.index(self.setup.action_mode),
            SLOT_OBSERVATIONS.index(observation or self.setup.observation),
        )
        rules = SlotRules(*modes, self.reward_scale, dynamics.num_slots, dynamics.report_delay, dynamics.switch_cost)
        model = terrain_of(config), motion_of(dynamics), radio_of(config)
        return advance_slots, (*model, rules, self.state, self.extra, self.markets)

    def order_reset(self, envs: Bools) -> None:
        setup, state = self.setup, self.state
        if not setup.traces and setup.config.path_loss is None:
            state.order[envs] = DRAW
            self._feeds = {env: fed for env, fed in self._feeds.items() if not envs[env]}
            return
        for env in np.flatnonzero(envs).tolist():
            state.key[env] = key = key_of(state.seed[env], int(state.episode[env]))
            feed = TraceFeed(self._next_stored(env)) if setup.traces else SampledFeed(setup.config, setup.dynamics, key)
            self._order_feed(env, feed)
            state.episode[env] += 1

    def order_given(self, env: int, given: Trace) -> None:
        self._order_feed(env, TraceFeed(given))

    def _order_feed(self, env: int, feed: Feed) -> None:
        state, self._feeds[env] = self.state, (feed, 0)
        state.order[env], state.fed[env], state.slot[env] = BEGIN, True, 0
        state.num_slots[env], state.first_charge[env] = feed.num_slots, feed.charge

    def run(self) -> Floats32:
        state = self.state
        for env, (feed, loaded) in self._feeds.items():
            needed = 0 if state.order[env] == LOOK else min(state.slot.item(env) + 2, feed.num_slots)
            for slot in range(loaded, needed):
                at = env, slot % state.links.shape[1]
                feed.load(slot, state.positions[at], state.means[at], state.links[at])
                self._feeds[env] = feed, slot + 1
        if not self.setup.keeps_history:
            return super().run()
        pair_state, rows = state.pair_state.copy(), super().run()
        for env, slot in enumerate(state.slot.tolist()):
            played = self._played[env] = self._played.get(env, []) if slot else []
            if len(played) < slot:
                played.append((state.last_choice[env].copy(), pair_state[env], state.last_channels[env, 0].sum()))
        return rows

    def look(self, observation: str) -> Any:
        """Return every env's observation of another kind, which must be one without bids."""
        layout, (_, arguments) = SlotLayout(self.setup.config, observation), self._kernel(observation)
        rows = np.empty((len(self.state.order), layout.size), np.float32)
        self.state.order[:] = LOOK
        self._work_alone(arguments, rows)
        return layout.unpack(rows)

    def _cell(self, env: int, slot: int, gains: Floats) -> Cell:
        at = env, slot % gains.shape[1]
        positions = self.state.positions[at]
        return Cell._of(self.setup.config, gains[at].copy(), None if np.isnan(positions.item(0)) else positions.copy())

    def view(self, env: int) -> SlotView:
        """Return what is known at the start of an env's present slot."""
        state, dynamics = self.state, self.setup.dynamics
        slot, num_slots, pair_state = state.slot.item(env), state.num_slots.item(env), state.pair_state[env]
        reported = min(max(slot - dynamics.report_delay, 0), num_slots - 1)
        cell, means = self._cell(env, reported, state.links), self._cell(env, reported, state.means)
        charge, last_channel = pair_state[:, CHARGE].copy(), pair_state[:, LAST_CHANNEL].astype(np.int64)
        return SlotView(cell, means, slot - reported, charge, last_channel, slot, num_slots - slot, dynamics)

    def trace(self, env: int) -> Trace:
        """Return an env's whole episode."""
        feed, _ = self._feeds.get(env, (None, 0))
        if isinstance(feed, TraceFeed):
            return feed.trace
        return Trace._of_key(self.setup.config, self.setup.dynamics, self.state.key[env])

    def outcome(self, env: int) -> Outcome[float]:
        """Return how an env's last slot went."""
        state = self.state
        choices, ues, channels = (part[env].copy() for part in (state.last_choice, state.last_ues, state.last_channels))
        return outcome_of(self.setup.config, choices, ues, channels, channels.cumsum(1)[:, -1].tolist())

    def progress(self) -> dict[str, Floats]:
        tallies = self.state.tallies
        return {"total_utility": tallies[:, tally.TOTAL_UTILITY], "objective": tallies[:, tally.OBJECTIVE]}

    def metrics(self, envs: int | slice) -> dict[str, Any]:
        config, state = self.setup.config, self.state
        sums, slots = state.tallies[envs].T, np.maximum(state.slot[envs], 1)
        data, bits = sums[tally.CELLULAR_DATA] + sums[tally.D2D_DATA], config.bandwidth_hz * self.setup.dynamics.slot_s
        limited = np.isfinite(state.first_charge[envs])
        first, left = (
            np.sum(x, -1, where=limited) for x in (state.first_charge[envs], state.pair_state[envs, :, CHARGE])
        )
        return {
            "sum_rate": data / slots,
            "total_power_w": sums[tally.TOTAL_POWER] / slots,
            "data_bits": data * bits,
            "cellular_data_bits": sums[tally.CELLULAR_DATA] * bits,
            "d2d_data_bits": sums[tally.D2D_DATA] * bits,
            "outage_share": sums[tally.OUTAGES] / (slots * config.num_channels),
            "silent_share": sums[tally.SILENCES] / (slots * config.num_pairs),
            "switches": sums[tally.SWITCHES].copy(),
            "charge_unused": left / np.where(first > 0, first, 1.0),
        }

    def scene(self, env: int) -> tuple[Cell, Ints, History]:
        """Return the slot that is being allocated or, between two slots, the last one as it truly was."""
        state, played = self.state, self._played.get(env, [])
        pair_state = np.array([*(before for _, before, _ in played), state.pair_state[env]])
        choices = np.array([slot[0] for slot in played], np.int64).reshape(-1, self.setup.config.num_pairs)
        history = History(
            choices, pair_state[..., CHARGE], np.array([slot[2] for slot in played]), state.num_slots.item(env)
        )
        if played and (state.ended[env] or not state.placed[env]):
            cell, assignment, shown = self._cell(env, len(played) - 1, state.links), choices[-1], pair_state[-2]
        else:
            cell, assignment, shown = self.view(env).cell, self.markets.assignment[env].copy(), pair_state[-1]
        costs = {"last_channel": shown[:, LAST_CHANNEL], "switch_cost": self.setup.dynamics.switch_cost}
        return with_pair_state(cell, charge=shown[:, CHARGE], **costs), assignment, history
