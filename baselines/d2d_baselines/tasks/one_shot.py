"""The task of a one-shot id: one assignment for each drop."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from d2d_baselines._optimal import Optimum, best_known, why_no_proof
from d2d_baselines._references import BASELINES, LINK_BASELINES, named
from d2d_baselines.tasks.task import CannotPlayError, Env, Note, Player, RadioTask, Record
from d2d_gym import SLOT_ENV_IDS, Cell, D2DChannelAuctionEnv, D2DVectorEnv, solve
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import (
    ACTION_MODES,
    BLOCKS,
    OBSERVATIONS,
    CellSource,
    Setup,
    cells_for_env,
    checked_against_python,
    checked_plan,
    config_of,
    objective_of,
    rules_of,
    settings_of,
    with_pair_state,
)


def jain_index(values: Floats) -> float:
    """Return Jain's fairness index: 1 if all values are equal, 1/n if one has everything."""
    return float(values.sum() ** 2 / (values.size * (values**2).sum())) if values.any() else 1.0


class OneShotTask(RadioTask):
    """A case is a `Cell`, and a result is each pair's choice, or `(channels, cap_w)`."""

    references = ("greedy",)
    ceiling = "optimum"
    columns = ("difference", "share_of_optimum", "gap_closed")
    takes = ("cell", "row")
    interfaces = (ACTION_MODES, OBSERVATIONS)

    def __init__(self, env_id: str, changed: Mapping[str, Any], cells: CellSource | None) -> None:
        config = config_of(env_id, **changed)
        own = tuple[Cell, ...]()
        if cells is not None:
            cells = cells_for_env(cells, settings_of(env_id) | dict(changed))
            own = Setup.of(cells=cells, **rules_of(env_id) | dict(changed)).stored
            config = own[0].config
        super().__init__(env_id, changed, config, None, own)
        self.drops_of = env_id
        self.extras = ["local_search", "myopic", "random"]
        can_leave_pairs_out = self.function and 0 in config.power_caps_w and config.cellular_ues
        if config.num_pairs <= config.num_channels or can_leave_pairs_out:
            self.extras.append("matching")
        fixed_sum_rate = config.fixed_power_w and (self.function or config.objective == "sum_rate")
        if fixed_sum_rate and config.power_caps_w and config.cellular_ues:
            self.extras.append("wmmse")

    @functools.cached_property
    def details(self) -> list[str]:  # type: ignore[override]
        """The metrics of the second table. Lifetimes, and the data sent in them, only where the objective has any."""
        config = self.config
        has_battery = "lifetime_h" in objective_of(config).fields if self.function else config.objective == "utility"
        details = ["sum_rate", "total_power_w"]
        if has_battery and config.cellular_ues:
            details += ["cellular_data_bits", "d2d_data_bits", "cellular_lifetime_h", "d2d_lifetime_h"]
        details += ["jain_index", "rate_p5"]
        if config.min_cellular_rate:
            details.append("outage_share")
        if config.power_caps_w:
            details.append("silent_share")
        return details

    def _draw(self, seed: int) -> Cell:
        return Cell.sample(self.config, seed)

    def _arrays(self, case: Cell) -> Iterable[Floats]:
        return [getattr(case, name) for name in BLOCKS]

    def env(self, action_mode: str | None = None, observation: str | None = None) -> Env:
        return D2DChannelAuctionEnv(
            action_mode=action_mode or "sequential", observation=observation, config=self.config
        )

    def envs(self, cases: Sequence[Cell], **interface: Any) -> D2DVectorEnv:
        return D2DVectorEnv(len(cases), num_threads=1, config=self.config, **interface)

    def start(self, case: Cell) -> dict[str, Any]:
        return {"options": {"cell": case}}

    def result(self, env: Any, so_far: Any, reward: float, info: dict[str, Any]) -> Any:
        return (env.assignment, env.outcome().cap_w) if env.action_mode == "continuous" else env.assignment

    @staticmethod
    def reference(name: str) -> Any:
        found = (BASELINES | LINK_BASELINES | {"optimal": best_known}).get(name)
        if found is None and named(name, slotted=True):
            raise CannotPlayError(f"{name} is a reference for slots. Allowed: {', '.join(SLOT_ENV_IDS)}.")
        return found

    def player(self, policy: Callable[[Cell], Any]) -> Player:
        return Player(policy)

    def best(self, case: Cell) -> Optimum:
        return best_known(case)

    def notes(self, players: Mapping[str, Sequence[Player]], records: Mapping[str, Sequence[Record]]) -> list[Note]:
        why = why_no_proof(self.config)
        return [Note(f"Nothing is proven or bounded, because {why}")] if why else []

    def scenes(self, case: Cell, record: Record, shares: Floats) -> list[tuple[Any, ...]]:
        shown = with_pair_state(case, cap_w=record["cap_w"]) if "cap_w" in record else case
        choices, counts = np.array(record["assignment"]), np.rint(shares * case.config.num_pairs)
        return [(shown, np.where(np.arange(len(choices)) < count, choices, -1)) for count in counts]

    def score(self, case: Cell, result: Any) -> Record:
        choices, cap_w = checked_plan(case, getattr(result, "assignment", result))
        with checked_against_python(case.config):
            outcome = solve(case, choices, cap_w=cap_w)
        first = 0 if case.config.cellular_ues else case.config.num_channels
        metrics = {name: float(value) for name, value in outcome.metrics().items()}
        metrics["jain_index"] = jain_index(outcome.utility[first:])
        record = {"assignment": choices.tolist(), "metrics": metrics, "rate": outcome.rate[first:].tolist()}
        if isinstance(result, Optimum):
            record |= {"upper_bound": result.upper_bound, "proven": result.proven}
        return record if cap_w is None else record | {"cap_w": cap_w.tolist()}
