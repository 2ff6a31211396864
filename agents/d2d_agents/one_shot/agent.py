"""A trained network as an allocator of cells, and as a policy in the env."""

import math
import threading
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from d2d_agents.one_shot.features import MAX_CLASHES, extract
from d2d_agents.one_shot.network import Network
from d2d_agents.storage import StoredAgent, register_kind
from d2d_agents.tensors import one_thread
from d2d_baselines.toolkit import improve
from d2d_gym import ENV_IDS, Cell, Config, D2DVectorEnv
from d2d_gym.support import checks
from d2d_gym.support.arrays import Array, Floats, Ints
from d2d_gym.toolkit import FULL_FIELDS, checked_cell

ENV_SETTINGS = {"action_mode": "auction", "observation": "full"}
MAX_SAMPLES = 4096
_MAX_CHOICES = 2**20  # of all pairs of one cell: the network's memory grows with them
_FAST_CLASHES = 2**20
_CLASHES_PER_BATCH = 2**18
_kept = threading.local()  # each thread's last env for `fast`: making one takes longer than a pass on a small cell


@register_kind
class Agent(StoredAgent):
    """Places each pair once, with no search: at every step, the pair whose channel it is surest of.

    `env_settings` are the keywords of `gym.make` that it is made for. `info` says how it was trained.
    """

    KIND: ClassVar[str] = "static"
    WEIGHTS: ClassVar[Mapping[str, str]] = dict.fromkeys(ENV_IDS, "broad") | {
        f"{env_id}/imitation": f"{env_id}-imitation"
        for env_id in ("D2DAuction-v0", "D2DAuctionSmall-v0", "D2DAuctionDense-v0")
    }

    def __init__(self, network: Network, info: Mapping[str, Any] | None = None) -> None:
        self.network: Network = network
        self.info = dict(info or {})
        self.env_settings = dict(ENV_SETTINGS)

    def _header(self) -> dict[str, Any]:
        return {"width": self.network.width, "depth": self.network.depth, "general": self.network.general}

    @classmethod
    def _from_header(cls, header: dict[str, Any]) -> Self:
        size = checks.integer("width", header["width"], 1), checks.integer("depth", header["depth"], 1, 256)
        return cls(Network(*size, general=header.get("general") is True))

    def assign(
        self,
        cell: Cell,
        *,
        samples: int = 1,
        seed: int = 0,
        fast: bool = False,
        passes: int | None = None,
        kicks: int | None = None,
    ) -> Ints:
        """Return the result of one deterministic roll-out, or the best of it and `samples - 1` seeded random ones.

        `fast` instead runs the network only `passes` times, places several pairs each time, and ends with local search
        and so many `kicks`. By default both follow from the size of the cell.
        """
        samples = checks.integer("samples", samples, 1, MAX_SAMPLES)
        generator = np.random.default_rng(checks.seed(seed))
        pairs = checked_cell(cell).config.num_pairs
        if not isinstance(fast, bool | np.bool_):
            raise TypeError(f"fast must be True or False, got {fast!r}")
        if fast:
            if samples > 1:
                raise ValueError(f"samples must be 1 with fast=True, got {samples}")
            usual_passes, usual_kicks = (1, 14) if pairs <= 40 else (min(8, math.ceil(pairs / 40)), pairs)
            passes = usual_passes if passes is None else checks.integer("passes", passes, 1)
            kicks = usual_kicks if kicks is None else checks.integer("kicks", kicks, 0, 2**62)
            return improve(cell, self._in_passes(cell, passes), range(kicks))
        if passes is not None or kicks is not None:
            raise ValueError("passes and kicks go only with fast=True")
        best, objective = self.roll_out([cell])
        if samples > 1:
            others, objectives = self.roll_out([cell] * (samples - 1), generator)
            best, objective = np.concatenate([best, others]), np.concatenate([objective, objectives])
        return np.array(best[objective.argmax()])

    def roll_out(self, cells: Sequence[Cell], generator: np.random.Generator | None = None) -> tuple[Ints, Floats]:
        """Return an assignment and its objective for each of many cells of one config. A generator samples."""
        envs, observation, info = begin(cells)
        for _ in range(envs.config.num_pairs):
            observation, _, _, _, info = envs.step(self._act(observation, generator))
        return envs.assignments, info["objective"]

    def _in_passes(self, cell: Cell, passes: int) -> Ints:
        """Place an equal share of the pairs after each run of the network, the surest first."""
        if not hasattr(_kept, "envs") or _kept.envs.config != cell.config:
            _kept.envs = begin([cell])[0]
        envs = _kept.envs
        observation = envs.reset(options={"cell": cell})[0]
        pairs = cell.config.num_pairs
        assignment = np.full(pairs, -1)
        for left in range(min(passes, pairs), 0, -1):
            log_belief = beliefs(self.network, observation, _FAST_CLASHES)[0]
            surest = np.argsort(-log_belief.max(0), kind="stable")[: math.ceil((assignment < 0).sum() / left)]
            assignment[surest] = log_belief[:, surest].argmax(0)
            for pair in surest if left > 1 else ():
                observation = envs.step([assignment[pair] * pairs + pair])[0]
        return assignment

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """Return the action for one "full" observation or a batch, in "auction" or "sequential" mode, as SB3 does."""
        if not isinstance(observation, Mapping) or not observation.keys() >= set(FULL_FIELDS):
            given = "observation='csi'" if isinstance(observation, Mapping) else "a flat observation"
            raise ValueError(f"This agent needs gym.make(..., observation='full', action_mode='auction'), got {given}")
        single = np.ndim(observation["bids"]) == 2
        batch = {name: np.asarray(observation[name])[None if single else slice(None)] for name in FULL_FIELDS}
        actions = self._act(batch, None if deterministic else np.random.default_rng())
        return actions[0] if single else actions, state

    def _act(self, observation: Mapping[str, Array], generator: np.random.Generator | None) -> Ints:
        log_belief = beliefs(self.network, observation)
        count, _, pairs = log_belief.shape
        sequential = observation["next_pair"].any(1)
        pair = np.where(sequential, observation["next_pair"].argmax(1), log_belief.max(1).argmax(1))
        scores = log_belief[np.arange(count), :, pair]
        choice = (scores if generator is None else scores + generator.gumbel(size=scores.shape)).argmax(1)
        return np.asarray(np.where(sequential, choice, choice * pairs + pair))


def check_size(config: Config) -> None:
    """Refuse a cell that would exhaust memory."""
    choices, pairs = config.num_choices, config.num_pairs
    if choices * pairs > _MAX_CHOICES and choices * pairs**2 > MAX_CLASHES:
        raise ValueError(
            f"The network needs num_choices × num_pairs of at most {_MAX_CHOICES:,}, got {choices} × {pairs}"
        )


def begin(cells: Sequence[Cell]) -> tuple[D2DVectorEnv, Any, dict[str, Any]]:
    """Return envs that have started on cells of one config, with their first observation and info."""
    check_size(config := cells[0].config)
    envs = D2DVectorEnv(len(cells), config=config, num_threads=1, action_mode="auction", observation="full")
    return envs, *envs.reset(options={"cell": cells})


def beliefs(network: Network, observation: Mapping[str, Array], max_clashes: int = MAX_CLASHES) -> Array:
    """Return the log-probabilities [batch, choice, D] for a batch of any length, very low for placed pairs."""
    count, channels, pairs = observation["cellular_to_pair"].shape
    size = max(1, _CLASHES_PER_BATCH // (channels * pairs**2))
    parts = []
    with one_thread(), torch.inference_mode():
        for first in range(0, count, size):
            features = extract(tensors(observation, slice(first, first + size), network), network.general, max_clashes)
            parts.append(features.widen(network(features)[0], pairs).cpu().numpy())
    return np.concatenate(parts)


def tensors(observation: Mapping[str, Array], rows: slice | Ints, network: Network) -> dict[str, Tensor]:
    """Return some rows of a batch on the network's device."""
    device = next(network.parameters()).device
    return {
        name: torch.as_tensor(field[rows], dtype=torch.float32, device=device) for name, field in observation.items()
    }
