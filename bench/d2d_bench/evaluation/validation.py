"""The learning curve of a user's own training loop."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from d2d_bench.evaluation.entry import prepare
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats
from d2d_gym.support.disk import FilePath
from d2d_gym.support.episodes import seeded

_MAX_STEPS = 2**62


class Validation:
    """Scores a policy on the validation seeds while you train it, and keeps the scores as a learning curve.

    The validation seeds differ from the seeds of `evaluate`, so you may use the scores to choose a checkpoint or to
    stop training. The folder gets `run.json`, which `plot_learning_curves` and `d2d-gym curves` draw beside the id's
    references. No policy is saved. It needs the `agents` extra.

    Args:
        env_id: Any id that `evaluate` takes. On d2d-gym's ids the score is the objective, and on others the return.
        out: The run's folder. Each training seed needs its own.
        episodes: How many validation seeds are played. By default 200, or 100 on a slotted id, or 20 under an objective
            over the episode.
        settings: Changes to the id, as in `evaluate`. If the changes include `cells` or `traces`, those drops or traces
            are played in place of the validation seeds.
    """

    def __init__(
        self, env_id: str, out: FilePath, episodes: int | None = None, settings: Mapping[str, Any] | None = None
    ) -> None:
        from d2d_agents.toolkit import OwnLoopCurve, RunPlan, task_with

        plan = RunPlan.of_own_loop(task_with(env_id, settings or {}), episodes)
        plan.task.check_repeatable()
        self._curve = OwnLoopCurve(plan, Path(out))

    def record(self, policy: Any, steps: int) -> float:
        """Score a policy as it is now, and add the score to the curve.

        Python's, NumPy's and torch's global generators are left as they were, so the training does not change.

        Args:
            policy: Any one policy that `evaluate` takes, such as a function, a model or an `Entry`.
            steps: The env steps that it has learned from, which must not fall from call to call. To resume a run, give
                the steps of your checkpoint in the first call: any later points are then dropped.

        Returns:
            The mean score over the validation episodes.
        """
        steps = checks.integer("steps", steps, 0, _MAX_STEPS)
        return self._curve.add(steps, lambda: self._objectives(policy))["objective"]

    def _objectives(self, policy: Any) -> Floats:
        task, cases = self._curve.plan.task, self._curve.plan.validation_cases
        with seeded(0):  # loading a model draws random numbers
            player = prepare(policy, task)
        return player.objectives(task, cases)
