"""The kinds of agent and the recipes that there are, and the two functions that look them up."""

import abc
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, cast

from d2d_agents.decentralised.agent import DecentralisedAgent
from d2d_agents.decentralised.recipe import SharedPPO, SignalsPPO
from d2d_agents.one_shot.agent import Agent
from d2d_agents.one_shot.policy import EquivariantPPO
from d2d_agents.one_shot.recipes.broad import Broad, Links
from d2d_agents.one_shot.recipes.imitation import Imitation
from d2d_agents.slots.direct.agent import CentralAgent, LocalAgent
from d2d_agents.slots.direct.recipes import CentralPPO, LocalPPO
from d2d_agents.slots.guided.forecast import ForecastAgent, Forecasting
from d2d_agents.slots.guided.prices import PriceAgent, Prices
from d2d_agents.storage import StoredAgent, read_agent
from d2d_agents.training.loop import Progress, has_begun, run
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.ppo import StockPPO, StockSlotPPO
from d2d_agents.training.recipe import Recipe
from d2d_baselines.toolkit import task_of
from d2d_gym.support import checks
from d2d_gym.support.disk import FilePath
from d2d_gym.toolkit import CellSource, TraceSource, entry_of

KINDS: tuple[type[StoredAgent], ...] = (Agent, PriceAgent, ForecastAgent, CentralAgent, LocalAgent, DecentralisedAgent)

# A table's first recipe is the default, unless the id names another. A run records the first name of its recipe.
ONE_SHOT_RECIPES: dict[str, type[Recipe]] = {
    "imitation": Imitation,
    "broad": Broad,
    "links": Links,
    "equivariant_ppo": EquivariantPPO,
    "ppo": EquivariantPPO,
    "mlp": StockPPO,
}
SLOT_RECIPES: dict[str, type[Recipe]] = {
    "local_history": SharedPPO,
    "local_signals": SignalsPPO,
    "local": LocalPPO,
    "prices": Prices,
    "forecast": Forecasting,
    "central_ppo": CentralPPO,
    "ppo": CentralPPO,
    "mlp": StockSlotPPO,
}


class LoadedAgent(StoredAgent):
    """The type of what `load` returns. A file's name does not tell a type checker which kind of agent it holds."""

    @abc.abstractmethod
    def __getattr__(self, name: str) -> Any:
        """Stand for what only some kinds have, such as `assign` and `schedule`."""


def load(source: FilePath) -> LoadedAgent:
    """Load an agent.

    Args:
        source: An env id, for its shipped agent; "ID/variant", for another shipped agent; or a `.safetensors` file.

    Returns:
        The agent. Its `predict` acts in `gym.make(env_id, **agent.env_settings)`, and `info` says how it was trained.
        For an env with other settings, use the agent that `agent.for_env(env)` returns.
    """
    return cast(LoadedAgent, read_agent(source, KINDS))


def train(
    env_id: str,
    out: FilePath | None = None,
    *,
    recipe: str | None = None,
    steps: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    validation_cells: int | None = None,
    settings: Mapping[str, Any] | None = None,
    cells: CellSource | None = None,
    traces: TraceSource | None = None,
    on_progress: Callable[[Progress], None] = lambda _: None,
) -> Path:
    """Train an agent, go on with an interrupted run, or give a finished run more steps.

    Args:
        env_id: One of d2d-gym's ids, or an id that `d2d_gym.register` made.
        out: The run's folder, which no other run may use meanwhile. By default it is `runs/ENV-RECIPE-SEED`, with a
            checksum of the plan added if another run has that folder.
        recipe: The name of a way to train. By default the id chooses.
        steps: The env steps to learn from, in all. By default the recipe chooses.
        seed: Seeds the weights, and picks the run's own block of 2⁴⁰ env seeds.
        device: A torch device.
        validation_cells: How many drops or traces choose the best policy. By default the recipe chooses, and takes
            at most a fifth of your own `cells` or `traces`.
        settings: Changes to the id, as `gym.make` takes them.
        cells: Your own drops or their file, for a one-shot id. The last drops are kept for validation.
        traces: Your own traces or their file, for a slotted id. The last traces are kept for validation.
        on_progress: Called with a `Progress` after every few seconds of training.

    Returns:
        The file of the policy that validated best, in the run's folder.
    """
    entry = entry_of(env_id)
    recipes = SLOT_RECIPES if entry.slotted else ONE_SHOT_RECIPES
    asked = entry.recipe or next(iter(recipes)) if recipe is None else recipe
    kind = recipes[checks.choice(f"The recipe for {env_id}", asked, recipes)]
    task = task_of(env_id, settings, cells, traces)
    given_folder = None if out is None else Path(out)
    usual_folder = Path("runs", f"{env_id}-{asked}-{seed}")

    def plan_for(kind: type[Recipe]) -> RunPlan:
        name = next(name for name in recipes if recipes[name] is kind)
        length = entry.steps.get(name, kind.DEFAULT_STEPS) if steps is None else steps
        return RunPlan.checked(task, name, length, seed, validation_cells, kind.VALIDATION_CASES)

    # "local" also names SharedPPO: where LocalPPO cannot learn, and in the runs that version 0.2 began under that name.
    needs_history = kind is LocalPPO and (entry.pair_observation != "local" or task.dynamics.payload_bits)
    if needs_history or (kind is LocalPPO and has_begun(plan_for(SharedPPO), given_folder, usual_folder)):
        kind = SharedPPO
    return run(kind, plan_for(kind), device, given_folder, usual_folder, on_progress)
