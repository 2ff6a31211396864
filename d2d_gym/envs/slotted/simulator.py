"""A batch of episodes over slots."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from d2d_gym.cell import Cell, PairState, blank_pair_states, with_pair_state
from d2d_gym.compiler.intrinsics import address_of
from d2d_gym.compiler.pinned import Pinned
from d2d_gym.config import Config
from d2d_gym.drawing import key_of
from d2d_gym.envs.interface import LOCAL_OBSERVATIONS, Layout
from d2d_gym.envs.keywords import Setup
from d2d_gym.envs.simulator import Simulator
from d2d_gym.kernels.episode import BEGIN, DRAW, LOOK
from d2d_gym.kernels.radio import CAP, CHARGE, LAST_CHANNEL, PAYLOAD
from d2d_gym.kernels.sampling import terrain_of
from d2d_gym.kernels.slots import state as tally
from d2d_gym.kernels.slots.drift import draw_slot, new_walk
from d2d_gym.kernels.slots.episode import advance_slots
from d2d_gym.kernels.slots.observe import observe_all, observe_flat, observe_local
from d2d_gym.kernels.slots.state import SlotBatch, SlotRules, Slots
from d2d_gym.kernels.workspace import QUANTITIES, TERM
from d2d_gym.outcome import Outcome, outcome_of
from d2d_gym.rendering.history import History
from d2d_gym.scoring import radio_of
from d2d_gym.slots.dynamics import objective_with_no_data, payload_of
from d2d_gym.slots.feeds import DiscFeed, Feed, motion_of
from d2d_gym.slots.trace import SlotView, Trace, TraceFeed, cell_at
from d2d_gym.support.arrays import Bools, Floats, Floats32, Ints

_OBSERVERS = {"channels": observe_flat, "full": observe_all, "csi": observe_all} | dict.fromkeys(
    LOCAL_OBSERVATIONS, observe_local
)
_MOST_GAINS_AHEAD = 2**14  # that Python loads into one env at once


class SlotSimulator(Simulator):
    """The episodes of `D2DSlotsEnv`. It keeps the slots from the reported one to a few ahead, however long they are."""

    BID_PARTS = {"channels": 4, "full": 4}  # noqa: RUF012
    ADVANCE = advance_slots
    state: Slots

    def __init__(self, setup: Setup, num_envs: int = 1, threads: int = 1) -> None:
        assert setup.dynamics
        self.dynamics, self._payload = setup.dynamics, payload_of(setup.config, setup.dynamics)
        self._over_episode = setup.dynamics.objective_over == "episode"
        self._start = objective_with_no_data(setup.config) if self._over_episode else 0.0
        self._traces: dict[int, Trace] = {}  # of the envs that play one
        self._feeds: dict[int, tuple[Feed, int]] = {}  # that have slots left to load, with how many they have loaded
        self._played: dict[int, list[tuple[Ints, Floats, float, Floats]]] = {}  # choices, state, objective, sums sent
        super().__init__(setup, num_envs, threads)

    def _new_state(self, num_envs: int) -> Slots:
        setup, config = self.setup, self.setup.config
        channels, pairs, depth = config.num_channels, config.num_pairs, self.dynamics.report_delay + 2
        if setup.is_drawn_in_python:
            longest = max(map(len, setup.stored), default=self.dynamics.num_slots)
            depth += min(max(longest - 2, 0), _MOST_GAINS_AHEAD // math.prod(config.links_shape))
        remembered = sum(span.stop - span.start for name, span in self.layout.fields.items() if "mean_" in name)
        self.extra = new_walk(config, num_envs)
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
            pair_state=blank_pair_states(num_envs, pairs),
            sent=np.zeros((num_envs, channels + pairs)),
            played=np.zeros(num_envs, bool),
            forfeit=np.zeros((num_envs, pairs)),
            paid=np.zeros(num_envs),
            last_choice=np.full((num_envs, pairs), -1),
            last_ues=np.zeros((num_envs, QUANTITIES, channels + pairs)),
            last_channels=np.zeros((num_envs, 2, channels)),
            heard_w=np.zeros((num_envs, channels if setup.observation in LOCAL_OBSERVATIONS else 0, pairs)),
            row_means=np.zeros((num_envs, pairs, remembered if setup.observation == "local_history" else 0)),
            tallies=np.zeros((num_envs, tally.TALLIES)),
        )

    def _pin(self, observation: str) -> SlotBatch:
        config, dynamics, payload = self.setup.config, self.dynamics, self._payload
        terrain, motion, spare, gains = terrain_of(config), motion_of(dynamics), np.empty(1), self.state.links[0, 0]
        weight = dynamics.delivery_reward / payload if payload < np.inf else 1.0
        of_slots = dynamics.num_slots, dynamics.report_delay, dynamics.switch_cost, payload, weight
        silent_total = self._start if self._over_episode else float(radio_of(config).silent.sum())
        of_objective = self.reward_scale, self._over_episode, silent_total
        rules = SlotRules._make((*self._modes(observation), *of_objective, *of_slots, 0, 0))

        def pinned() -> SlotBatch:
            return Pinned((terrain, motion, self.extra, radio_of(config), rules, self.state, self.markets))

        if not self.setup.is_drawn_in_python:
            example = terrain, motion, np.uint64(0), 0, new_walk(config), gains, gains, gains, spare
            rules = rules._replace(draw_address=address_of(draw_slot, *example))
        rules = rules._replace(
            observe_address=address_of(_OBSERVERS[observation], pinned(), 0, spare, spare.astype("f4"))
        )
        return pinned()

    def _sample(self, seed: int, episode: int) -> Trace | Feed:
        config = self.setup.config
        if config.scenario is None:
            return DiscFeed(config, self.dynamics, key_of(seed, episode))
        return Trace.sample(config, self.dynamics, seed, episode)

    def order_reset(self, envs: Bools) -> None:
        if self.setup.is_drawn_in_python:
            for env, episode in self._next_episodes(envs).items():
                self.order_given(env, episode)
        else:
            self.state.order[envs] = DRAW
            self._feeds = {env: fed for env, fed in self._feeds.items() if not envs[env]}
            self._traces = {env: trace for env, trace in self._traces.items() if not envs[env]}

    def order_given(self, env: int, given: Trace | Feed) -> None:
        self._traces.pop(env, None)
        if isinstance(given, Trace):
            self._traces[env], given = given, TraceFeed(given, self.setup.config)
        state, self._feeds[env] = self.state, (given, 0)
        state.order[env], state.fed[env], state.slot[env] = BEGIN, True, 0
        state.num_slots[env], state.first_charge[env] = given.num_slots, given.charge
        self._steps.clear()

    def _load(self) -> None:
        """Give each env whose next slot is not loaded all the slots that there is room for."""
        state, depth = self.state, self.state.links.shape[1]
        for env, (feed, loaded) in list(self._feeds.items()):
            slot = state.slot.item(env)
            if loaded < slot + 2 and state.order[env] != LOOK:
                stop = min(slot - self.dynamics.report_delay + depth, feed.num_slots)
                first = loaded % depth
                end = first + stop - loaded
                at = env, slice(first, end) if end <= depth else np.arange(first, end) % depth
                state.positions[at], state.means[at], state.links[at] = feed.read(loaded, stop)
                self._feeds[env] = feed, stop
                self._steps.clear()
                if stop == feed.num_slots:
                    del self._feeds[env]

    def step(self) -> Floats32:
        if not self.setup.keeps_history:
            return super().step()
        state = self.state
        before, rows = state.pair_state.copy(), super().step()
        for env in np.flatnonzero(state.played).tolist():
            before[env, :, CAP] = self._own_cap_w(env)
            so_far = state.tallies[env, tally.OBJECTIVE], state.sent[env].copy()
            self._played.setdefault(env, [])[state.slot[env] - 1 :] = [
                (state.last_choice[env].copy(), before[env], *so_far)
            ]
        return rows

    def look(self, observation: str) -> Any:
        """Return every env's observation of another kind, which must be one without bids or memory."""
        if observation not in self._looks:
            self._looks[observation] = Layout(self.setup.config, observation, self.dynamics), self._pin(observation)
        layout, batch = self._looks[observation]
        rows = np.empty((len(self.state.order), layout.size), np.float32)
        self.state.order[:] = LOOK
        self._work_alone(batch, rows)
        return layout.unpack(rows)

    def _cell(self, env: int, slot: int, gains: Floats) -> Cell:
        at = env, slot % gains.shape[1]
        cell = cell_at(self.setup.config, gains[at].copy(), self.state.positions[at].copy())
        if self._over_episode:
            cell._so_far = self.state.num_slots.item(env), self.state.sent[env].copy()
        return cell

    def _own_cap_w(self, env: int | slice) -> Floats | float:
        return self.state.cap_w[env].copy() if self.actions.continuous else np.inf

    def view(self, env: int) -> SlotView:
        """Return what is known at the start of an env's present slot."""
        state, pair_state = self.state, self.state.pair_state[env].T.copy()
        slot, num_slots = state.slot.item(env), state.num_slots.item(env)
        reported = min(max(slot - self.dynamics.report_delay, 0), num_slots - 1)
        gains = self._cell(env, reported, state.links), self._cell(env, reported, state.means), slot - reported
        past = pair_state[CHARGE], pair_state[LAST_CHANNEL].astype(np.int64)
        rate = state.sent[env, self.setup.config.num_channels :] / max(slot, 1)
        return SlotView(*gains, *past, slot, num_slots - slot, self.dynamics, pair_state[PAYLOAD], rate)

    def trace(self, env: int) -> Trace:
        """Return an env's whole episode."""
        seed, episode = self.state.seed.item(env), self.state.episode.item(env) - 1
        return self._traces.get(env) or Trace.sample(self.setup.config, self.dynamics, seed, episode)

    def outcomes(self, envs: int | slice = slice(None)) -> Callable[[], Outcome[Any]]:
        state, begun = self.state, (self.state.slot[envs] > 0)[..., None, None]
        last = state.last_choice[envs].copy(), state.last_ues[envs] * begun, state.last_channels[envs] * begun
        return functools.partial(_outcome, self.setup.config, self._over_episode, *last, self._own_cap_w(envs))

    def terms(self) -> Floats:
        """Return each UE's share of the last slot's objective, less what the episode's end took back, for all envs."""
        terms, silent = self.state.last_ues[:, TERM].copy(), radio_of(self.setup.config).silent
        terms[:, self.setup.config.num_channels :] -= self.state.forfeit
        if len(silent) and not self._over_episode:
            terms[:, self.setup.config.num_channels :] += silent
        return terms

    def pair_rewards(self) -> Floats:
        """Return each pair's own reward for the last step, for all envs."""
        own = self.terms()[:, self.setup.config.num_channels :] / self.reward_scale
        return np.where(self.state.played[:, None], own, 0.0)

    def progress(self) -> dict[str, Floats]:
        tallies = self.state.tallies
        return {"total_utility": tallies[:, tally.TOTAL_UTILITY], "objective": tallies[:, tally.OBJECTIVE]}

    def metrics(self, envs: int | slice) -> dict[str, Any]:
        config, state = self.setup.config, self.state
        sums, slots = state.tallies[envs].T, np.maximum(state.slot[envs], 1)
        data, bits = sums[tally.CELLULAR_DATA] + sums[tally.D2D_DATA], config.bandwidth_hz * self.dynamics.slot_s
        limited = np.isfinite(state.first_charge[envs])
        charges = state.first_charge[envs], state.pair_state[envs, :, CHARGE]
        first, left = (np.add.reduce(charge, -1, where=limited) for charge in charges)
        metrics = {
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
        if self._payload < np.inf:
            metrics["delivered_share"] = (state.pair_state[envs, :, PAYLOAD] == 0).sum(-1) / config.num_pairs
            metrics["cellular_rate_mbit_s"] = sums[tally.CELLULAR_DATA] / slots * (config.bandwidth_hz / 1e6)
        if self._over_episode:
            first_ue = 0 if config.cellular_ues else config.num_channels
            mbit_s = state.sent[envs, first_ue:] / slots[..., None] * (config.bandwidth_hz / 1e6)
            with np.errstate(divide="ignore"):
                metrics["geometric_mean_mbit_s"] = np.exp(np.log(mbit_s).mean(-1))
            # By Weibull's rule, the mean over episodes estimates the percentile of all their UEs together.
            metrics["rate_p5_mbit_s"] = np.percentile(mbit_s, 5, axis=-1, method="weibull")
            metrics["sum_rate_mbit_s"] = mbit_s.sum(-1)
        for name in () if config.cellular_ues else ("cellular_data_bits", "outage_share", "cellular_rate_mbit_s"):
            metrics.pop(name, None)
        return metrics

    def scene(self, env: int) -> tuple[Cell, Ints, History]:
        """Return the slot that is being allocated or, between two slots, the last one as it truly was."""
        state, played = self.state, self._played.get(env, [])[: self.state.slot[env]]
        states = np.array([*(slot[1] for slot in played), state.pair_state[env]])
        choices = np.array([slot[0] for slot in played], np.int64).reshape(-1, self.setup.config.num_pairs)
        sent = np.array([slot[3][-choices.shape[1] :] for slot in played]).reshape(choices.shape)
        rates = sent / np.arange(1, len(played) + 1)[:, None]
        history = History(
            choices,
            states[..., CHARGE],
            np.diff([self._start, *(slot[2] for slot in played)]),
            state.num_slots.item(env),
            states[..., PAYLOAD] / self._payload if self._payload < np.inf else None,
            states[:-1, :, CAP] if self.actions.continuous else None,
            self._start,
            rates if self._over_episode else None,
        )
        if played and (state.ended[env] or not state.placed[env]):
            cell, assignment, shown = self._cell(env, len(played) - 1, state.links), choices[-1], states[-2]
            if cell._so_far:
                cell._so_far[1][:] = played[-2][3] if len(played) > 1 else 0.0
        else:
            cell, assignment, shown = self.view(env).cell, self.markets.assignment[env].copy(), states[-1]
        return with_pair_state(cell, **PairState(*shown.T)._asdict()), assignment, history


def _outcome(
    config: Config, over_episode: bool, choices: Ints, ues: Floats, channels: Floats, cap_w: Any
) -> Outcome[Any]:
    radio = radio_of(config)._replace(horizon=int(over_episode))
    return outcome_of(config, radio, choices.copy(), ues.copy(), channels.copy(), channels.cumsum(-1)[..., -1], cap_w)
