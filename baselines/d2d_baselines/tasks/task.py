"""What every task offers, what the tasks of d2d-gym's ids share, and the `Player` through which a policy plays."""

import abc
import contextlib
import copy
import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import gymnasium as gym
import numpy as np

from d2d_baselines._references import Aim, reference_of
from d2d_baselines.tasks.knowledge import ALL_GAINS
from d2d_gym import Config, Dynamics
from d2d_gym.objectives import LogRate
from d2d_gym.support.arrays import Floats
from d2d_gym.support.episodes import reset_policy, seeded
from d2d_gym.toolkit import (
    DYNAMICS_FIELDS,
    IDS,
    Feature,
    checked_against_python,
    features,
    objective_of,
    unsupported,
)

Env: TypeAlias = gym.Env[Any, Any]
Record: TypeAlias = dict[str, Any]  # one policy on one case, as JSON can hold it


class CannotPlayError(ValueError):
    """A policy is sound, but not for this id or these settings."""


class Note(NamedTuple):
    """What a reader has to know about some `rows` of a table. With no rows, it concerns the whole table."""

    text: str
    rows: Sequence[str] = ()


class Player:
    """A policy that is ready to play. Calling it on a case gives the result that its task scores.

    Attributes:
        identity: Text that an unfinished run stores with its results. If the text has changed, the stored results are
            those of another policy. The text cannot show every change, such as an edit to a function, so some results
            are also played again.
        source: What a report says of the policy: its source, its options and the checksum of its weights.
        other_rules: If the policy is not scored by the task's rules, a function that gives a case the policy's rules.
        in_rounds: Whether it plays the rounds of `D2DParallelEnv`.
        ours: Whether the policy is a reference or an agent of d2d-gym. These aim at d2d-gym's objective, whatever a
            wrapper pays.
        sees: What the policy reads from the d2d-gym env beneath the wrappers of a user's id: the "gains" or the
            "observation".
        knows: What the column `knows` says of it on a slotted id.
        observation: The name of the observation that the policy acts on, if it is one of d2d-gym's observations.
        doubts: What a table has to say of its row. Each text is followed by the names of the rows that have it.
    """

    identity = ""
    source: Mapping[str, Any] = {}
    other_rules: Callable[[Any], Any] | None = None
    in_rounds = False
    ours = False
    sees: str | None = None
    knows = ALL_GAINS
    observation: str | None = None
    doubts: Sequence[str] = ()

    def __init__(self, play: Callable[[Any], Any]) -> None:
        self._play = play

    def __call__(self, case: Any) -> Any:
        reset_policy(self._play)
        return self._play(case)

    def scored_on(self, case: Any) -> Any:
        """Return the case under the rules by which this policy is scored."""
        return self.other_rules(case) if self.other_rules else case

    def objectives(self, task: "Task", cases: Sequence[Any]) -> Floats:
        """Return the score on each case. The global generators are seeded for each, and left as they were."""
        found = []
        for index, case in enumerate(cases):
            with seeded(index):
                found.append(task.score(self.scored_on(case), self(case))["metrics"]["objective"])
        return np.array(found)


class Task(abc.ABC):
    """An id under some settings.

    A *case* is what all policies meet on one seed: a drop, a trace, or on a user's id the seed itself. A policy's
    *result* is what `score` needs of its episode.

    Attributes:
        settings: The user's changes to the id.
        config: The radio's settings, or None on a user's id.
        dynamics: The slots' settings, or None if the id is not a slotted id of d2d-gym.
        features: The features of slots that its episodes have.
        drops_of: The one-shot id whose optima are the ceiling, if there is one.
        base_id: The d2d-gym id that the task plays, or that the user's id changes or wraps. None if there is none.
        function: The name, fields and fingerprint of an objective that is a function, as `Config.to_dict` has them.
        episodes: How many cases the suite has.
        baseline: The row that others are paired with, or None for the first policy.
        references: The rows that every table has.
        extras: The rows that a table gets if the user names none.
        ceiling: "optimum" or "hindsight bound": the score that no policy passes. None if it cannot be found.
        columns: The figures and metrics of the first table, after the objective.
        details: The metrics of the second table, or None for all.
        takes: The names of a function's first parameter that ask for more than the observation.
        interfaces: The action modes and the observations among which a model's spaces may choose.
        usual: The action mode and the observation that the id was registered with.
        rows: The action mode and the observation of a policy that takes each pair's row in every slot.
    """

    env_id: str
    settings: dict[str, Any]
    config: Any = None
    dynamics: Any = None
    features: tuple[Feature, ...] = ()
    drops_of: str | None = None
    base_id: str | None = None
    function: Any = None
    slotted = False
    episodes: int
    baseline: str | None = None
    references: Sequence[str] = ()
    extras: Sequence[str] = ()
    ceiling: str | None = None
    columns: Sequence[str]
    details: Sequence[str] | None = None
    takes: Sequence[str] = ()
    interfaces: tuple[Sequence[str | None], Sequence[str | None]] = ((None,), (None,))
    usual: tuple[str | None, str | None] = (None, None)
    rows: tuple[str | None, str | None] = (None, None)
    _own: Mapping[int, Any] = {}
    _inner: "RadioTask | None" = None

    @property
    def own(self) -> tuple[Any, ...]:
        """The user's own cases, if any. A case's index then stands for its seed."""
        return tuple(self._own.values())

    @property
    def radio(self) -> "RadioTask | None":
        """This task on a d2d-gym id. On a user's id, the task of the d2d-gym env inside the wrappers, or None."""
        return self if isinstance(self, RadioTask) else self._inner

    @property
    @abc.abstractmethod
    def kind(self) -> str:
        """One of "standard", "changed settings", "own cells" and "own traces"."""

    @abc.abstractmethod
    def case(self, seed: int) -> Any:
        """Return the case of a seed."""

    @abc.abstractmethod
    def env(self, action_mode: str | None = None, observation: str | None = None) -> Env:
        """Return a new env with the task's settings."""

    def envs(self, cases: Sequence[Any], **interface: Any) -> Any:
        """Return a native vector env that can play these cases at once, if the id has one."""
        return None

    @abc.abstractmethod
    def start(self, case: Any) -> dict[str, Any]:
        """Return the keywords of `reset` that start an env on a case."""

    @abc.abstractmethod
    def result(self, env: Any, so_far: Any, reward: float, info: dict[str, Any]) -> Any:
        """Return an episode's result after one more step of the env. At the first step, `so_far` is None."""

    @abc.abstractmethod
    def reference(self, name: str) -> Any:
        """Return the reference policy of this name, or None if there is none."""

    @abc.abstractmethod
    def player(self, policy: Any) -> Player:
        """Return the player of a policy that `d2d_baselines.Policy` takes. `player_of` takes the other kinds."""

    @abc.abstractmethod
    def score(self, case: Any, result: Any) -> Record:
        """Return the `metrics`, and on our ids the `assignment`, each UE's `rate` and any continuous `cap_w`."""

    def paying(self) -> contextlib.AbstractContextManager[None]:
        """Return the context for a step whose reward goes straight into the score.

        In that context a compiled objective is checked against its Python form. d2d-gym's own ids need no such context,
        because `score` computes their results afresh.
        """
        return checked_against_python(self._inner.config) if self._inner else contextlib.nullcontext()

    def require_support(self, who: str, supports: Collection[Feature]) -> None:
        """Refuse a reference, an agent or a recipe that does not declare every feature of the task."""
        if why := unsupported(who, supports, self.radio.features if self.radio else ()):
            raise CannotPlayError(why)

    def check_repeatable(self, seeds: Iterable[int] = range(3)) -> None:
        """Refuse an objective that fails, and a `scenario` or `path_loss` that gives one seed different gains."""
        if self._inner:
            self._inner.check_repeatable(seeds)

    def best(self, case: Any) -> Any:
        """Return the `ceiling` of a case, as a result whose record also has an `upper_bound` and `proven`."""
        raise NotImplementedError

    def scenes(self, case: Any, record: Record, shares: Floats) -> list[tuple[Any, ...]]:
        """Return what to draw of a scored result after these shares of its pairs, slots or probes."""
        raise ValueError(f"Only d2d-gym's own ids can be drawn, not {self.env_id}")

    def gains(self, seed: int) -> Iterable[Floats]:
        """Return the gains of a seed's case if the settings alone do not decide them, and otherwise no arrays."""
        return self._inner.gains(seed) if self._inner else ()

    def objectives(self, policy: Any, cases: Iterable[Any]) -> Floats:
        """Return what a policy, or the reference of this name, reaches on each case."""
        policy = self.reference(policy) if isinstance(policy, str) else policy
        if reference := reference_of(policy):
            self.require_support(reference.name, reference.supports)
        return self.player(policy).objectives(self, list(cases))

    @abc.abstractmethod
    def notes(self, players: Mapping[str, Sequence[Player]], records: Mapping[str, Sequence[Record]]) -> list[Note]:
        """Return what limits the meaning of a table, given each row's players and records. Every format shows it."""

    def by_length(self) -> "dict[int, Task]":
        """Return a task for each length of the user's traces, if those differ. Each tells its policies that length."""
        return {}

    def only(self, seeds: Iterable[int]) -> Self:
        """Return the task with only some of the user's own cases, to send to a worker."""
        part = copy.copy(self)
        part._own = {seed: self._own[seed] for seed in seeds} if self._own else {}
        return part


class RadioTask(Task):
    """The task of a built-in id or of an id that `d2d_gym.register` made, as its entry in `IDS` describes it."""

    config: Config

    def __init__(
        self, env_id: str, changed: Mapping[str, Any], config: Config, dynamics: Dynamics | None, own: Sequence[Any]
    ) -> None:
        entry = IDS[env_id]
        self.env_id = env_id
        self.config = config
        self.dynamics = dynamics
        self._own = dict(enumerate(own))
        self.base_id = entry.base or env_id
        made_with = gym.spec(env_id).kwargs
        self.usual = made_with.get("action_mode"), made_with.get("observation")
        self.function = config.to_dict()["objective"] if callable(config.objective) else None
        self.settings = {
            name: operator.attrgetter(name)(dynamics if name in DYNAMICS_FIELDS else config) for name in changed
        }
        self.episodes = len(own) or entry.episodes
        self.baseline = entry.baseline
        references = [entry.baseline, *(entry.references or self.references)]
        if self.function:  # the auction never silences a pair, and can be far from the best
            references.append("local_search")
        self.references = tuple(dict.fromkeys(references))
        self.columns = tuple(dict.fromkeys([*entry.columns, *self.columns]))

    @abc.abstractmethod
    def _draw(self, seed: int) -> Any:
        """Return the case that the env draws from a seed."""

    @abc.abstractmethod
    def _arrays(self, case: Any) -> Iterable[Floats]:
        """Return all that a case consists of."""

    @property
    def over_episode(self) -> bool:
        """Whether the objective is applied once, to the mean rates."""
        return features.EPISODE_OBJECTIVE in self.features

    @property
    def has_zero(self) -> bool:
        """Whether the objective is 0 for silent pairs, without which a percentage of it means nothing."""
        return not self.over_episode and not objective_of(self.config).no_data[self.config.num_channels :].any()

    def doubts(self, aim: Aim) -> list[str]:
        """Return what a table has to say of a reference with this aim, if the task's objective is another."""
        if aim is Aim.SUM_RATE and self.function and objective_of(self.config).rate_weights is None:
            return ["These rows aim at the sum rate, and not at this objective"]
        is_fair = self.over_episode and isinstance(self.config.objective, LogRate)
        if aim is Aim.FAIRNESS_OR_DELAY and not is_fair and features.PACKETS not in self.features:
            return ["These rows aim at proportional fairness over the episode, and not at this objective"]
        is_rule = aim is Aim.NAMED_OBJECTIVES or (aim is Aim.NAMED_IF_CHARGED and features.CHARGE in self.features)
        if is_rule and self.function:
            return ["These rows follow rules that were not made or tuned for this objective"]
        return []

    @property
    def kind(self) -> str:
        if self._own:
            return "own traces" if self.slotted else "own cells"
        standard = type(self)(self.env_id, {}, None)  # type: ignore[call-arg, arg-type]
        same = (self.config, self.dynamics) == (standard.config, standard.dynamics)
        return "standard" if same else "changed settings"

    def case(self, seed: int) -> Any:
        return self._own[seed] if self._own else self._draw(seed)

    def gains(self, seed: int) -> Iterable[Floats]:
        return self._arrays(self.case(seed)) if self._own or self._users_functions() else ()

    def check_repeatable(self, seeds: Iterable[int] = range(3)) -> None:
        objective_of(self.config)
        for seed in seeds if self._users_functions() and not self._own else ():
            if not all(map(np.array_equal, self.gains(seed), self.gains(seed))):
                raise ValueError(
                    f"{' or '.join(self._users_functions())} gave two different results for one seed, so the policies "
                    "would not meet the same gains. Draw random numbers only in a scenario, and only from its `rng` "
                    "argument; path_loss must depend on the distance alone (for shadowing, set shadowing_db)."
                )

    def _users_functions(self) -> list[str]:
        functions = {name: getattr(self.config, name) for name in ("scenario", "path_loss")}
        return [name for name, one in functions.items() if one and not type(one).__module__.startswith("d2d_gym.")]
