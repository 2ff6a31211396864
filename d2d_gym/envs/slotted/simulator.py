"""A batch of episodes over slots."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.cell import Cell, blank_pair_states
from d2d_gym.compiler.intrinsics import address_of
from d2d_gym.compiler.pinned import Pinned
from d2d_gym.config import Config
from d2d_gym.drawing import key_of
from d2d_gym.envs.interface import LOCAL_OBSERVATIONS, Layout
from d2d_gym.envs.keywords import Setup
from d2d_gym.envs.simulator import Simulator
from d2d_gym.envs.slotted import queues
from d2d_gym.envs.slotted.recording import Recording, Step
from d2d_gym.kernels.episode import BEGIN, DRAW, LOOK, STEP
from d2d_gym.kernels.lockstep import scratch
from d2d_gym.kernels.observe import MarketOffsets
from d2d_gym.kernels.radio import CAP, CHARGE, HORIZON, LAST_CHANNEL, PAYLOAD, RATE_SUM
from d2d_gym.kernels.sampling import terrain_of
from d2d_gym.kernels.slots import state as tally
from d2d_gym.kernels.slots.drift import Walk, draw_slot, new_walk
from d2d_gym.kernels.slots.episode import advance_slots
from d2d_gym.kernels.slots.errors import misreport
from d2d_gym.kernels.slots.observe import RUNNING_MEANS, observe_all, observe_flat, observe_local
from d2d_gym.kernels.slots.packets import admit_packets, release_packets
from d2d_gym.kernels.slots.signals import hear_echoes, observe_signals
from d2d_gym.kernels.slots.state import (
    Measurements,
    Offsets,
    Queues,
    SignalOffsets,
    Signals,
    SlotBatch,
    SlotOffsets,
    SlotParts,
    SlotRules,
    Slots,
    Stages,
)
from d2d_gym.kernels.workspace import QUANTITIES
from d2d_gym.outcome import Outcome, outcome_of
from d2d_gym.rendering.history import History
from d2d_gym.scoring import radio_of
from d2d_gym.slots import features
from d2d_gym.slots.dynamics import first_payload, packet_size, rate_weight, terms_with_no_data
from d2d_gym.slots.feeds import DiscFeed, Feed, errors_of, motion_of
from d2d_gym.slots.standing import Standing, common_metrics
from d2d_gym.slots.trace import Trace, TraceFeed, cell_at
from d2d_gym.slots.view import SlotView
from d2d_gym.support.arrays import Bools, Floats, Floats32, Ints

_OBSERVERS = {
    "channels": observe_flat,
    "full": observe_all,
    "csi": observe_all,
    "local": observe_local,
    "local_history": observe_local,
    "local_signals": observe_signals,
}
_MOST_GAINS_AHEAD = 2**14  # how many gains of future slots Python may load into one env at once


class _ExtraState(NamedTuple):
    """The state of a batch beside its `Slots` and its markets. Every array has a row for each env."""

    walks: Walk
    measured: Measurements
    signals: Signals
    queues: Queues


class SlotSimulator(Simulator):
    """The episodes of `D2DSlotsEnv`.

    However long an episode is, only the slots from the reported slot to a few slots ahead are kept, in ring buffers.
    """

    BID_PARTS = {"channels": 4, "full": 4}  # noqa: RUF012
    ADVANCE = advance_slots

    state: Slots
    extra: _ExtraState

    def __init__(self, setup: Setup, num_envs: int = 1, threads: int = 1) -> None:
        assert setup.dynamics
        self.dynamics, self.features = setup.dynamics, features.features_of(setup.dynamics)
        self._signals = setup.observation == "local_signals"
        self._has_packets = features.PACKETS in self.features
        self._over_episode = features.EPISODE_OBJECTIVE in self.features
        self._no_data = np.zeros(setup.config.num_channels + setup.config.num_pairs)
        if self._over_episode:
            self._no_data = terms_with_no_data(setup.config)
        self._traces: dict[int, Trace] = {}  # by env, for the envs that play a trace
        # By env: each feed that has slots left to load, and how many slots it has loaded.
        self._feeds: dict[int, tuple[Feed, int]] = {}
        self._recorded: dict[int, list[Step]] = {}
        self._steps_to_spare = 0  # how many steps may pass before the queues' window has to be checked again
        super().__init__(setup, num_envs, threads)

    @property
    def _queues(self) -> Queues:
        return self.extra.queues

    def _new_state(self, num_envs: int) -> Slots:
        setup, config = self.setup, self.setup.config
        channels, pairs, depth = config.num_channels, config.num_pairs, self.dynamics.report_delay + 2
        if setup.is_drawn_in_python:
            longest = max(map(len, setup.stored), default=self.dynamics.num_slots)
            depth += min(max(longest - 2, 0), _MOST_GAINS_AHEAD // math.prod(config.links_shape))
        measuring = pairs if setup.observation in LOCAL_OBSERVATIONS else 0
        signalling = pairs if self._signals else 0
        measurements = Measurements(
            choice=np.zeros((num_envs, measuring), np.int64),
            rate=np.zeros((num_envs, measuring)),
            heard_w=np.zeros((num_envs, channels, measuring)),
            means=np.zeros((num_envs, measuring, RUNNING_MEANS, channels)),
        )
        signals = Signals(
            channel=np.zeros((num_envs, signalling), np.int64),
            power_w=np.zeros((num_envs, signalling)),
            echo=np.zeros((num_envs, channels, signalling)),
            price=np.zeros((num_envs, channels, signalling)),
            neighbours=np.zeros((num_envs, signalling, self.dynamics.neighbours), np.int64),
        )
        queueing, window = (pairs, queues.FIRST_WINDOW) if self._has_packets else (0, 0)
        self.extra = _ExtraState(
            walks=new_walk(config, num_envs),
            measured=measurements,
            signals=signals,
            queues=queues.new_queues(num_envs, queueing, depth, window),
        )
        return Slots(
            **self._common_state(num_envs),
            key=np.zeros(num_envs, np.uint64),
            fed=np.zeros(num_envs, bool),
            num_slots=np.zeros(num_envs, np.int64),
            slot=np.zeros(num_envs, np.int64),
            probed=np.zeros(num_envs, np.int64),
            positions=np.zeros((num_envs, depth, channels + 2 * pairs, 2)),
            means=np.zeros((num_envs, depth, *config.links_shape)),
            links=np.zeros((num_envs, depth, *config.links_shape)),
            report=np.zeros((num_envs, *config.links_shape)),
            first_charge=np.zeros((num_envs, pairs)),
            pair_state=blank_pair_states(config, num_envs),
            episode_terms=np.zeros((num_envs, channels + pairs)),
            played=np.zeros(num_envs, bool),
            paid=np.zeros(num_envs),
            last_choice=np.full((num_envs, pairs), -1),
            last_ues=np.zeros((num_envs, QUANTITIES, channels + pairs)),
            last_channels=np.zeros((num_envs, 2, channels)),
            last_terms=np.zeros((num_envs, channels + pairs)),
            tallies=np.zeros((num_envs, tally.TALLIES)),
        )

    def _rules(self, observation: str) -> SlotRules:
        config, dynamics = self.setup.config, self.dynamics
        action_mode, observation_number = self._modes(observation)
        return SlotRules(
            action_mode=action_mode,
            observation=observation_number,
            reward_scale=self.reward_scale,
            num_slots=dynamics.num_slots,
            report_delay=dynamics.report_delay,
            errors=errors_of(dynamics),
            switch_cost=dynamics.switch_cost,
            over_episode=self._over_episode,
            no_data=self._no_data.copy(),  # Ray hands arrays over read-only
            payload=first_payload(config, dynamics),
            weight=rate_weight(config, dynamics),
            probes=dynamics.probes if self._signals else 0,
            arrival_rate=dynamics.arrival_rate or 0.0,
            packet_size=packet_size(config, dynamics),
            delay_cost=dynamics.delay_cost,
        )

    def _pin(self, observation: str) -> SlotBatch:
        config, layout = self.setup.config, Layout(self.setup.config, observation, self.dynamics)
        parts = SlotParts(
            terrain=terrain_of(config),
            motion=motion_of(self.dynamics),
            radio=radio_of(config),
            rules=self._rules(observation),
            offsets=Offsets(
                market=layout.offsets(MarketOffsets),
                slots=layout.offsets(SlotOffsets),
                signals=layout.offsets(SignalOffsets),
            ),
            stages=Stages(),
            state=self.state,
            markets=self.markets,
            walks=self.extra.walks,
            measured=self.extra.measured,
            signals=self.extra.signals,
            queues=self.extra.queues,
        )
        return Pinned(parts._replace(stages=self._compiled_stages(parts, observation)))

    def _compiled_stages(self, parts: SlotParts, observation: str) -> Stages:
        """Compile or load the stages that these settings need. The arguments are examples, for their types."""
        batch, games, key = Pinned(parts), scratch(self.setup.config), np.uint64(0)
        matrix, spare = self.state.report[0], np.empty(1)
        addresses = {"observe": address_of(_OBSERVERS[observation], batch, games, 0, np.empty(1, np.float32))}
        if not self.setup.is_drawn_in_python:
            walk = new_walk(self.setup.config)
            addresses["draw"] = address_of(
                draw_slot, parts.terrain, parts.motion, key, 0, walk, matrix, matrix, matrix, spare
            )
        if features.REPORT_ERRORS in self.features:
            addresses["misreport"] = address_of(misreport, parts.rules.errors, key, (0, 0, 0), matrix, 1.0)
        if self._signals:
            addresses["hear_echoes"] = address_of(hear_echoes, batch, games, 0, matrix)
        if self._has_packets:
            addresses["admit_packets"] = address_of(admit_packets, batch, 0)
            addresses["release_packets"] = address_of(release_packets, batch, 0)
        return Stages(**addresses)

    def _sample(self, seed: int, episode: int) -> Trace | Feed:
        config = self.setup.config
        if config.scenario is None:
            return DiscFeed(config, self.dynamics, key_of(seed, episode))
        return Trace.sample(config, self.dynamics, seed, episode)

    def order_reset(self, envs: Bools) -> None:
        state = self.state
        if self.setup.is_drawn_in_python:
            for env, episode in self._next_episodes(envs).items():
                if self.setup.stored:  # a trace that comes round again gets new errors, chances and Poisson arrivals
                    episode = episode._with(_key=key_of(state.seed.item(env), state.episode.item(env) - 1))
                self.order_given(env, episode)
        else:
            state.order[envs] = DRAW
            self._feeds = {env: fed for env, fed in self._feeds.items() if not envs[env]}
            self._traces = {env: trace for env, trace in self._traces.items() if not envs[env]}

    def order_given(self, env: int, given: Trace | Feed) -> None:
        self._traces.pop(env, None)
        if isinstance(given, Trace):
            self._traces[env] = given = given._with_arrivals_of(self.dynamics)
            given = TraceFeed(given, self.setup.config, self.dynamics)
        state, self._feeds[env] = self.state, (given, 0)
        state.order[env], state.fed[env], state.slot[env] = BEGIN, True, 0
        state.key[env], state.num_slots[env], state.first_charge[env] = given.key, given.num_slots, given.charge
        self._steps.clear()

    def _load(self) -> None:
        """For each env whose next slot is not loaded yet, load as many slots as its ring buffers have room for."""
        if self._has_packets:
            self._make_room_for_packets()
        state, depth = self.state, self.state.links.shape[1]
        for env, (feed, loaded) in list(self._feeds.items()):
            slot = state.slot.item(env)
            if loaded < slot + 2 and state.order[env] != LOOK:
                stop = min(slot - self.dynamics.report_delay + depth, feed.num_slots)
                first = loaded % depth
                end = first + stop - loaded
                at = env, slice(first, end) if end <= depth else np.arange(first, end) % depth
                state.positions[at], state.means[at], state.links[at] = feed.read(loaded, stop)
                if feed.arrivals is not None:
                    self._queues.arrivals[at] = feed.arrivals[loaded:stop]
                self._feeds[env] = feed, stop
                self._steps.clear()
                if stop == feed.num_slots:
                    del self._feeds[env]

    def _make_room_for_packets(self) -> None:
        """Make sure that the queues' window holds one more slot."""
        if self._steps_to_spare == 0:
            if queues.slots_to_spare(self._queues, self.state.slot) < queues.FIRST_WINDOW // 4:
                self.extra = self.extra._replace(queues=queues.widened(self._queues, self.state.slot))
                self._bind()
            self._steps_to_spare = queues.slots_to_spare(self._queues, self.state.slot)
        self._steps_to_spare -= 1

    def step(self) -> Floats32:
        if not self.setup.keeps_history:
            return super().step()
        state, pairs = self.state, self.setup.config.num_pairs
        before, rows = state.pair_state.copy(), super().step()
        for env in np.flatnonzero(state.order == STEP).tolist():
            if state.played[env] or self._shows_probes(env):
                before[env, :pairs, CAP] = self._own_cap_w(env)
                choices = state.last_choice[env] if state.played[env] else state.action[env]
                step = Step(
                    choices=choices.copy(), pair_state=before[env], objective=state.tallies.item(env, tally.OBJECTIVE)
                )
                self._recorded.setdefault(env, [])[self._steps_shown(env) - 1 :] = [step]
        return rows

    def _shows_probes(self, env: int) -> bool:
        """Return whether an env's picture shows probes in place of slots, which it does for an episode of one slot."""
        return self._signals and self.dynamics.probes > 0 and self.state.num_slots.item(env) == 1

    def _steps_shown(self, env: int) -> int:
        slot = self.state.slot.item(env)
        return slot * (self.dynamics.probes + 1) + self.state.probed.item(env) if self._shows_probes(env) else slot

    def look(self, observation: str) -> Any:
        """Return every env's state as another kind of `observation`, which must need no bids and no measurements."""
        if observation not in self._looks:
            self._looks[observation] = Layout(self.setup.config, observation, self.dynamics), self._pin(observation)
        layout, batch = self._looks[observation]
        rows = np.empty((len(self.state.order), layout.size), np.float32)
        self.state.order[:] = LOOK
        self._work_alone(batch, rows)
        return layout.unpack(rows)

    def _cell(self, env: int, slot: int, gains: Floats, pair_state: Floats | None) -> Cell:
        """Return some gains as a drop at the positions of a slot."""
        positions = self.state.positions[env, slot % self.state.positions.shape[1]]
        return cell_at(self.setup.config, gains.copy(), positions.copy(), pair_state)

    def _own_cap_w(self, env: int | slice) -> Floats | float:
        return self.state.cap_w[env].copy() if self.actions.continuous else np.inf

    def _reported_slot(self, env: int) -> int:
        return min(max(self.state.slot.item(env) - self.dynamics.report_delay, 0), self.state.num_slots.item(env) - 1)

    def view(self, env: int) -> SlotView:
        """Return what is known at the start of an env's present slot."""
        config, state, reported = self.setup.config, self.state, self._reported_slot(env)
        slot, own = state.slot.item(env), state.pair_state[env, : config.num_pairs].T.copy()
        rates_so_far = None
        if self._over_episode:
            rates_so_far = blank_pair_states(config)
            for column in HORIZON, RATE_SUM:
                rates_so_far[:, column] = state.pair_state[env, :, column]
        endless = np.full(config.num_pairs, np.inf)
        return SlotView(
            cell=self._cell(env, reported, state.report[env], rates_so_far),
            means=self._cell(env, reported, state.means[env, reported % state.means.shape[1]], rates_so_far),
            age=slot - reported,
            charge=own[CHARGE],
            last_channel=own[LAST_CHANNEL].astype(np.int64),
            slot=slot,
            slots_left=state.num_slots.item(env) - slot,
            dynamics=self.dynamics,
            payload=endless if self._has_packets else own[PAYLOAD],
            episode_rate=own[RATE_SUM] / max(slot, 1),
            backlog_bits=own[PAYLOAD] * (config.bandwidth_hz * self.dynamics.slot_s) if self._has_packets else endless,
        )

    def trace(self, env: int) -> Trace:
        """Return an env's whole episode."""
        seed, episode = self.state.seed.item(env), self.state.episode.item(env) - 1
        return self._traces.get(env) or Trace.sample(self.setup.config, self.dynamics, seed, episode)

    def standing(self, envs: int | slice) -> Standing:
        """Return a view of the present state of one env or of a slice of the envs."""
        return Standing(
            config=self.setup.config, slot_s=self.dynamics.slot_s, state=self.state, queues=self._queues, envs=envs
        )

    def payloads(self, envs: int | slice) -> Floats:
        """Return what the pairs have left to deliver, as in `SlotView`."""
        left = self.standing(envs).of_pairs(PAYLOAD)
        return np.full_like(left, np.inf) if self._has_packets else left.copy()

    def outcomes(self, envs: int | slice = slice(None)) -> Callable[[], Outcome[Any]]:
        state, begun = self.state, (self.state.slot[envs] > 0)[..., None, None]
        last = state.last_choice[envs].copy(), state.last_ues[envs] * begun, state.last_channels[envs] * begun
        return functools.partial(_outcome, self.setup.config, self._over_episode, *last, self._own_cap_w(envs))

    def terms(self) -> Floats:
        """Return what each UE added to the objective in the last slot, for all envs."""
        return self.state.last_terms.copy()

    def pair_rewards(self) -> Floats:
        """Return each pair's own reward for the last step, for all envs."""
        own = self.state.last_terms[:, self.setup.config.num_channels :] / self.reward_scale
        return np.where(self.state.played[:, None], own, 0.0)

    def progress(self) -> dict[str, Floats]:
        tallies = self.state.tallies
        return {"total_utility": tallies[:, tally.TOTAL_UTILITY], "objective": tallies[:, tally.OBJECTIVE]}

    def metrics(self, envs: int | slice) -> dict[str, Any]:
        metrics = common_metrics(now := self.standing(envs))
        for feature in self.features:
            if feature.metrics:
                metrics |= feature.metrics(now)
        return metrics

    def scene(self, env: int) -> tuple[Cell, Ints, History]:
        """Return what a picture shows: the reported slot while pairs are being placed, and else the last true slot."""
        state, slot = self.state, self.state.slot.item(env)
        steps = self._recorded.get(env, [])[: self._steps_shown(env)]
        is_charged = np.isfinite(state.first_charge[env]).any()  # a trace brings its own charges, or has none
        shown = tuple(x for x in features.FEATURES if (is_charged if x is features.CHARGE else x in self.features))
        now = state.pair_state[env].copy()
        recording = Recording(
            config=self.setup.config,
            rules=self._pinned.contents.rules,
            features=shown,
            continuous=self.actions.continuous,
            steps=steps,
            pair_state=now,
        )
        if steps and (state.ended[env] or not state.placed[env]):
            last = max(slot - 1, 0)
            cell = self._cell(env, last, state.links[env, last % state.links.shape[1]], steps[-1].pair_state)
            assignment = steps[-1].choices
        else:
            cell = self._cell(env, self._reported_slot(env), state.report[env], now)
            assignment = self.markets.assignment[env].copy()
        history = (
            recording.of_probes(cell) if self._shows_probes(env) else recording.of_slots(state.num_slots.item(env))
        )
        return cell, assignment, history


def _outcome(
    config: Config, over_episode: bool, choices: Ints, ues: Floats, channels: Floats, cap_w: Any
) -> Outcome[Any]:
    radio = radio_of(config)
    if over_episode:  # a slot's term is the rise in the episode's term, which is 0 for a silent pair
        radio = radio._replace(silent=np.empty(0))
    return outcome_of(config, radio, choices.copy(), ues.copy(), channels.copy(), channels.cumsum(-1)[..., -1], cap_w)
