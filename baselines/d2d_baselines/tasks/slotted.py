"""The task of a slotted id: an assignment for each slot of a trace."""

import functools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from d2d_baselines._optimal import Optimum, best_known, why_no_proof
from d2d_baselines._policy import plan_of
from d2d_baselines._references import OF_SLOTS, SLOT_BASELINES, named
from d2d_baselines.slots.bound import hindsight_bound, why_no_bound
from d2d_baselines.slots.rows import RowRule
from d2d_baselines.tasks.knowledge import knowledge_of
from d2d_baselines.tasks.one_shot import OneShotTask
from d2d_baselines.tasks.task import Env, Note, Player, RadioTask, Record, Task
from d2d_gym import D2DSlotsEnv, D2DSlotsVectorEnv, Dynamics, Trace
from d2d_gym.support.arrays import Floats
from d2d_gym.support.episodes import reset_policy, run_episode
from d2d_gym.toolkit import (
    BLOCKS,
    IDS,
    LOCAL_OBSERVATIONS,
    SLOT_ACTION_MODES,
    SLOT_OBSERVATIONS,
    Setup,
    TraceSource,
    checked_against_python,
    checked_plan,
    continuous_action,
    features,
    features_of,
    last_plan,
    last_rates,
    packets_by_delay,
    replay,
    rules_of,
    slot_keywords_of,
    slot_settings_of,
    traces_for_env,
    unsupported,
)

# These features leave the optimum of an episode's only slot as it is for the drop.
_OF_NO_ACCOUNT_IN_ONE_SLOT = (features.SWITCH_COSTS, features.LATE_REPORTS, features.REPORT_ERRORS)
_FOR_PACKETS = ("local_search", "paced", "max_weight")


class Played(list[Any]):
    """Each slot's choices, or its `(channels, cap_w)`. An episode of one slot also keeps those of its `probes`."""

    probes: tuple[Any, ...] = ()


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
            traces = traces_for_env(traces, slot_keywords_of(env_id) | dict(changed))
            setup = Setup.of_slots(traces=traces, **rules_of(env_id) | dict(changed))
            config, own = setup.config, setup.stored
            if "num_slots" in changed and any(len(trace) != dynamics.num_slots for trace in own):
                raise ValueError("num_slots cannot change your own traces, which bring their slots")
            if "charge_range" in changed and not all(_is_charged_by(dynamics, trace) for trace in own):
                raise ValueError("charge_range cannot change your own traces, which bring their charges or have none")
            if "arrival_rate" in changed and all(trace.arrivals is not None for trace in own):
                warnings.warn("Your traces bring their arrivals, so arrival_rate changes nothing.", stacklevel=2)
            dynamics = setup.dynamics or dynamics
        super().__init__(env_id, changed, config, dynamics, own)
        self.rows = ("joint", self.usual[1] if self.usual[1] in LOCAL_OBSERVATIONS else IDS[env_id].pair_observation)
        self.features = features_of(dynamics)
        if own:  # traces bring their own charges, or have none
            others = tuple(feature for feature in self.features if feature is not features.CHARGE)
            self.features = (features.CHARGE, *others) if any(trace.charge is not None for trace in own) else others
        if max(map(len, own), default=dynamics.num_slots) == 1 and set(self.features) <= set(
            _OF_NO_ACCOUNT_IN_ONE_SLOT
        ):
            self.drops_of = IDS[env_id].drops_of
        self._choose_references()
        self._choose_columns()

    def _choose_references(self) -> None:
        """Add the references that the settings call for, and leave out those that do not support them."""
        wanted = [*self.references, *(_FOR_PACKETS if features.PACKETS in self.features else ())]
        if self.dynamics.probes or self.dynamics.neighbours:
            wanted.append("echo_rule")
        self._left_out = {}
        for name in wanted:
            reference = named(name, slotted=True)
            if reference and (why := unsupported(name, reference.supports, self.features)):
                self._left_out[name] = why
        self.references = tuple(name for name in dict.fromkeys(wanted) if name not in self._left_out)
        self.baseline = "local_search" if self.baseline in self._left_out else self.baseline

    def _choose_columns(self) -> None:
        config, of_features = self.config, [name for feature in self.features for name in feature.columns]
        self.columns = tuple(dict.fromkeys([*self.columns, *of_features]))
        shown = {
            "data_bits": True,
            "cellular_data_bits": config.cellular_ues,
            "d2d_data_bits": config.cellular_ues,
            "total_power_w": True,
            "outage_share": config.min_cellular_rate,
            "silent_share": 0 in config.power_caps_w or any(feature.silences for feature in self.features),
            "switches": config.num_channels > 1 and not self.drops_of,
        }
        self.details = [metric for metric, applies in shown.items() if applies]
        self.details += [name for feature in self.features for name in feature.details]

    @functools.cached_property
    def ceiling(self) -> str | None:  # type: ignore[override]
        """The drop's optimum, the hindsight bound or None. Finding out may compile the objective."""
        if self.drops_of:
            return "optimum"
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
        return [*blocks, *(np.asarray(x, float) for x in (case.charge, case.arrivals) if x is not None)]

    def env(self, action_mode: str | None = None, observation: str | None = None) -> Env:
        interface: dict[str, Any] = {"action_mode": action_mode or "sequential", "observation": observation}
        return D2DSlotsEnv(**interface, config=self.config, **self.dynamics.to_dict())

    def envs(self, cases: Sequence[Trace], **interface: Any) -> D2DSlotsVectorEnv:
        source: dict[str, Any] = {"traces": cases} if self._own else {"config": self.config}
        return D2DSlotsVectorEnv(len(cases), num_threads=1, **source, **self.dynamics.to_dict(), **interface)

    def start(self, case: Trace) -> dict[str, Any]:
        return {"options": {"trace": case}}

    def result(self, env: Any, so_far: Any, reward: float, info: dict[str, Any]) -> Any:
        played = Played() if so_far is None else so_far
        if env.slot > len(played):
            played.append(last_plan(env))
        elif env.observation == "local_signals" and self.dynamics.num_slots == 1:
            played.probes += (last_plan(env),)
        return played

    @staticmethod
    def reference(name: str) -> Any:
        reference = named(name, slotted=True)
        return reference.make() if reference and reference in OF_SLOTS else OneShotTask.reference(name)

    def player(self, policy: Any) -> Player:
        return _RulePlayer(self, policy) if isinstance(policy, RowRule) else _SchedulerPlayer(self, policy)

    def best(self, case: Trace) -> Optimum | Bound:
        return best_known(case.cells[0]) if self.drops_of else Bound(float(hindsight_bound(case, self.dynamics)))

    def notes(self, players: Mapping[str, Sequence[Player]], records: Mapping[str, Sequence[Record]]) -> list[Note]:
        notes = []
        if self.drops_of and (why := why_no_proof(self.config)):
            notes.append(Note(f"Nothing is proven or bounded, because {why}"))
        elif why := why_no_bound(self.config, self.dynamics):
            notes.append(Note(f"There is no hindsight bound, because {why}"))
        if self._left_out:
            notes.append(Note(f"Some references are left out: {'; '.join(self._left_out.values())}."))
        return notes

    def scenes(self, case: Trace, record: Record, shares: Floats) -> list[tuple[Any, ...]]:
        choices = np.array([*record.get("probes", ()), *record["assignment"]])
        cap_w = np.array([*record.get("probe_cap_w", ()), *record["cap_w"]]) if "cap_w" in record else None
        counts = np.maximum(np.rint(shares * len(choices)), 1).astype(int).tolist()
        scenes = dict(zip(sorted(set(counts)), replay(case, self.dynamics, choices, counts, cap_w), strict=True))
        return [scenes[count] for count in counts]

    def score(self, case: Trace, result: Any) -> Record:
        """Play the result afresh, so that no wrapper or policy has a say in the score."""
        if isinstance(result, Bound):
            return {"metrics": {"objective": result.value}, "upper_bound": result.value, "proven": False}
        if isinstance(result, Optimum):
            return self.score(case, [result.assignment]) | {"upper_bound": result.upper_bound, "proven": result.proven}
        plans = [checked_plan(cell, plan) for cell, plan in zip(case.cells, result, strict=True)]
        continuous = any(cap_w is not None for _, cap_w in plans)
        env: Any = self.env("continuous" if continuous else "joint", "local")
        actions = (continuous_action(self.config, *plan) if continuous else plan[0] for plan in plans)
        rates: list[Floats] = []
        with checked_against_python(case.config):
            _, info = run_episode(
                env, lambda _: next(actions), seed=0, **self.start(case), on_step=lambda: rates.append(last_rates(env))
            )
        rate = np.mean(rates, axis=0)[0 if self.config.cellular_ues else self.config.num_channels :]
        record = {"assignment": [choices.tolist() for choices, _ in plans], "metrics": info, "rate": rate.tolist()}
        if continuous:
            record["cap_w"] = [[np.inf] * len(choices) if cap_w is None else cap_w.tolist() for choices, cap_w in plans]
        if probes := getattr(result, "probes", ()):
            record["probes"] = [(probe[0] if continuous else probe).tolist() for probe in probes]
            record["probe_cap_w"] = [probe[1].tolist() for probe in probes if continuous]
        if features.PACKETS in self.features:
            record["delays"] = packets_by_delay(env)
        return record


class _RulePlayer(Player):
    """Asks a rule of the pairs' rows in every step: once for each slot, and for each probe."""

    def __init__(self, task: SlottedTask, rule: RowRule) -> None:
        self._task, self._rule, self.observation = task, rule, rule.env_settings["observation"]
        self._env = task.env("joint", self.observation)
        self.knows = knowledge_of(self.observation, task.dynamics, by_row=True)

    def __call__(self, trace: Trace) -> Any:
        task, played, ended = self._task, None, False
        rows, _ = self._env.reset(seed=0, **task.start(trace))
        reset_policy(self._rule)
        while not ended:
            rows, reward, ended, _, info = self._env.step(self._rule.choose(rows, task.config, task.dynamics))
            played = task.result(self._env, played, float(reward), info)
        return played


class _SchedulerPlayer(Player):
    """Asks a function of the view once for each slot, in their order."""

    def __init__(self, task: SlottedTask, policy: Any) -> None:
        self._task, self._policy = task, policy
        self._joint = task.env("joint", "local")
        self._continuous: Env | None = None

    def __call__(self, trace: Trace) -> Any:
        env: Any = self._joint
        task, plans, slots = self._task, [], Played()
        env.reset(seed=0, **task.start(trace))
        reset_policy(self._policy)
        for _ in range(len(trace)):
            plans.append(plan_of(self._policy, env.view, None))
            if plans[-1][1] is not None and env is self._joint:  # only continuous actions carry caps of its own
                env = self._continuous = self._continuous or task.env("continuous", "local")
                env.reset(seed=0, **task.start(trace))
                slots = Played()
            for plan in plans[len(slots) :]:  # a new env catches up, and the policy is not asked again
                env.step(plan[0] if env is self._joint else continuous_action(env.config, *plan))
                slots.append(last_plan(env))
        return slots


def _is_charged_by(dynamics: Dynamics, trace: Trace) -> bool:
    """Return whether a trace's charges agree with `charge_range`, as those drawn for a table of positions do."""
    low, high = (len(trace) * limit for limit in dynamics.charge_range or (np.inf, np.inf))
    charge = np.inf if trace.charge is None else trace.charge
    return bool(np.all((low <= charge) & (charge <= high)))
