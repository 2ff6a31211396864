"""The task of a slotted id: an assignment for each slot of a trace."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from d2d_baselines._policy import plan_of
from d2d_baselines.slots.bound import hindsight_bound, why_no_bound
from d2d_baselines.slots.rows import RowRule
from d2d_baselines.slots.schedulers import ALL_SLOT_BASELINES, SLOT_BASELINES
from d2d_baselines.tasks.one_shot import OneShotTask
from d2d_baselines.tasks.task import Env, Note, Player, RadioTask, Record, Task, rules_of
from d2d_gym import D2DSlotsEnv, D2DSlotsVectorEnv, Dynamics, Trace
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.support.episodes import reset_policy, run_episode
from d2d_gym.toolkit import (
    BLOCKS,
    IDS,
    LOCAL_OBSERVATIONS,
    SLOT_ACTION_MODES,
    SLOT_OBSERVATIONS,
    Setup,
    TraceSource,
    checked_plan,
    continuous_action,
    replay,
    slot_keywords_of,
    slot_settings_of,
    traces_under,
)

_OF_MEAN_RATES = ("geometric_mean_mbit_s", "rate_p5_mbit_s", "sum_rate_mbit_s")


class Bound(NamedTuple):
    """The result that stands for a hindsight bound, which nobody can play."""

    value: float


class SlottedTask(RadioTask):
    """A case is a `Trace`, and a result is a list with each slot's choices, or its `(channels, cap_w)`."""

    slotted = True
    dynamics: Dynamics
    references = (*SLOT_BASELINES, "history_rule")
    columns: Sequence[str] = ("gain", "lead", "gap_closed")
    takes = ("cell", "view", "observations", "row")
    interfaces = (SLOT_ACTION_MODES, SLOT_OBSERVATIONS)

    def __init__(self, env_id: str, changed: Mapping[str, Any], traces: TraceSource | None) -> None:
        (config, dynamics), own = slot_settings_of(env_id, **changed), tuple[Trace, ...]()
        if traces is not None:
            traces = traces_under(traces, slot_keywords_of(env_id) | dict(changed))
            own = Setup.of_slots(traces=traces, **rules_of(env_id) | dict(changed)).stored
            config = own[0].config
        if "num_slots" in changed and any(len(trace) != dynamics.num_slots for trace in own):
            raise ValueError("num_slots cannot change your own traces, which bring their slots")
        if "charge_range" in changed and not all(_is_charged_by(dynamics, trace) for trace in own):
            raise ValueError("charge_range cannot change your own traces, which bring their charges or have none")
        if len(lengths := set(map(len, own))) == 1:  # policies read the episode's length from the dynamics
            dynamics = dynamics.replace(num_slots=lengths.pop())
        super().__init__(env_id, changed, config, dynamics, own)
        self.rows = ("joint", self.usual[1] if self.usual[1] in LOCAL_OBSERVATIONS else IDS[env_id].pair_observation)
        if self.over_episode:
            self.columns = tuple(dict.fromkeys([*self.columns, *_OF_MEAN_RATES]))
        charged = any(trace.charge is not None for trace in own) if own else dynamics.charge_range is not None
        shown = {
            "data_bits": True,
            "cellular_data_bits": config.cellular_ues,
            "d2d_data_bits": config.cellular_ues,
            "total_power_w": True,
            "outage_share": config.min_cellular_rate,
            "silent_share": 0 in config.power_caps_w or charged or dynamics.payload_bits,
            "switches": True,
            "charge_unused": charged,
            "delivered_share": dynamics.payload_bits,
        }
        self.details = [metric for metric, applies in shown.items() if applies]

    @functools.cached_property
    def ceiling(self) -> str | None:  # type: ignore[override]
        """The hindsight bound, or None if these settings have none. Finding out may compile the objective."""
        return None if why_no_bound(self.config, self.dynamics) else "hindsight bound"

    def by_length(self) -> dict[int, Task]:
        lengths = sorted(set(map(len, self.own)))
        if len(lengths) < 2:
            return {}
        tasks: dict[int, Task] = {}
        for length in lengths:
            tasks[length] = self.only(seed for seed, trace in self._own.items() if len(trace) == length)
            tasks[length].dynamics = self.dynamics.replace(num_slots=length)
        return tasks

    def _draw(self, seed: int) -> Trace:
        return Trace.sample(self.config, self.dynamics, seed)

    def _arrays(self, case: Trace) -> Iterable[Floats]:
        blocks = [getattr(cell, name) for cell in (*case.cells, *(case.means or ())) for name in BLOCKS]
        return blocks if case.charge is None else [*blocks, case.charge]

    def env(self, action_mode: str | None = None, observation: str | None = None) -> Env:
        interface: dict[str, Any] = {"action_mode": action_mode or "sequential", "observation": observation}
        return D2DSlotsEnv(**interface, config=self.config, **self.dynamics.to_dict())

    def envs(self, cases: Sequence[Trace], **interface: Any) -> D2DSlotsVectorEnv:
        source: dict[str, Any] = {"traces": cases} if self._own else {"config": self.config}
        return D2DSlotsVectorEnv(len(cases), num_threads=1, **source, **self.dynamics.to_dict(), **interface)

    def start(self, case: Trace) -> dict[str, Any]:
        return {"options": {"trace": case}}

    def result(self, env: Any, so_far: Any, reward: float, info: dict[str, Any]) -> Any:
        slots = so_far or []
        if env.slot > len(slots):
            outcome = env.outcome()
            slots.append((outcome.assignment, outcome.cap_w) if env.action_mode == "continuous" else outcome.assignment)
        return slots

    @staticmethod
    def reference(name: str) -> Any:
        return ALL_SLOT_BASELINES[name]() if name in ALL_SLOT_BASELINES else OneShotTask.reference(name)

    def player(self, policy: Any) -> Player:
        return _SlotPlayer(self, policy)

    def best(self, case: Trace) -> Bound:
        return Bound(float(hindsight_bound(case, self.dynamics)))

    def notes(self, players: Mapping[str, Sequence[Player]], records: Mapping[str, Sequence[Record]]) -> list[Note]:
        why = why_no_bound(self.config, self.dynamics)
        return [Note(f"There is no hindsight bound, because {why}")] if why else []

    def scenes(self, case: Trace, choices: Ints, cap_w: Floats | None, counts: Ints) -> list[tuple[Any, ...]]:
        return list(replay(case, self.dynamics, choices, counts, cap_w))

    def score(self, case: Trace, result: Any) -> Record:
        """Play the result afresh, so that no wrapper or policy has a say in the score."""
        if isinstance(result, Bound):
            return {"metrics": {"objective": result.value}, "upper_bound": result.value, "proven": False}
        plans = [checked_plan(cell, plan) for cell, plan in zip(case.cells, result, strict=True)]
        continuous = any(cap_w is not None for _, cap_w in plans)
        env: Any = self.env("continuous" if continuous else "joint", "local")
        actions = (continuous_action(self.config, *plan) if continuous else plan[0] for plan in plans)
        rates: list[Floats] = []
        _, info = run_episode(
            env, lambda _: next(actions), seed=0, **self.start(case), on_step=lambda: rates.append(env.outcome().rate)
        )
        rate = np.mean(rates, axis=0)[0 if self.config.cellular_ues else self.config.num_channels :]
        record = {"assignment": [choices.tolist() for choices, _ in plans], "metrics": info, "rate": rate.tolist()}
        caps_w = [[np.inf] * len(choices) if cap_w is None else cap_w.tolist() for choices, cap_w in plans]
        return record | {"cap_w": caps_w} if continuous else record


class _SlotPlayer(Player):
    """Asks a function of the view, or a rule of the pairs' rows, once for each slot and in their order."""

    def __init__(self, task: SlottedTask, policy: Any) -> None:
        self._task, self._policy = task, policy
        self._joint = task.env("joint", policy.env_settings["observation"] if isinstance(policy, RowRule) else "local")
        self._continuous: Env | None = None

    def __call__(self, trace: Trace) -> Any:
        env: Any = self._joint
        task, plans, slots = self._task, [], list[Any]()
        observation, _ = env.reset(seed=0, **task.start(trace))
        reset_policy(self._policy)
        for _ in trace.cells:
            plans.append(plan_of(self._policy, env.view, observation))
            if plans[-1][1] is not None and env is self._joint:  # only continuous actions carry caps of its own
                env = self._continuous = self._continuous or task.env("continuous", "local")
                env.reset(seed=0, **task.start(trace))
                slots = []
            for plan in plans[len(slots) :]:  # a new env catches up, and the policy is not asked again
                observation, *_ = env.step(plan[0] if env is self._joint else continuous_action(env.config, *plan))
                slots += [plan[0]] if env is self._joint else task.result(env, None, 0.0, {})
        return slots


def _is_charged_by(dynamics: Dynamics, trace: Trace) -> bool:
    """Return whether a trace's charges agree with `charge_range`, as those drawn for a table of positions do."""
    low, high = (len(trace) * limit for limit in dynamics.charge_range or (np.inf, np.inf))
    charge = np.inf if trace.charge is None else trace.charge
    return bool(np.all((low <= charge) & (charge <= high)))
