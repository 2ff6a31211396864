"""A trained network as an allocator of cells, and as a policy in the env."""

import math
import threading
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from d2d_agents.one_shot.features import MAX_CLASHES
from d2d_agents.one_shot.link_features import check_links
from d2d_agents.one_shot.network import Network
from d2d_agents.storage import StoredAgent, shipped
from d2d_agents.tensors import one_thread
from d2d_baselines.toolkit import improve
from d2d_gym import ENV_IDS, Cell, Config, D2DVectorEnv, solve
from d2d_gym.support import checks
from d2d_gym.support.arrays import Array, Floats, Ints
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import FULL_FIELDS, checked_cell

ENV_SETTINGS = {"action_mode": "auction", "observation": "full"}
MAX_SAMPLES = 4096
_MAX_CHOICES = 2**20  # of all pairs of one cell: the network's memory grows with them
_FAST_CLASHES = 2**20  # with `fast` and more clashes than this, an edge hears only its likeliest rivals
_CLASHES_PER_BATCH = 2**18  # limits the memory of one run of the network
_FAST_PAIRS_PER_PASS = 40  # by default `fast` runs the network once for so many pairs
_FAST_MOST_PASSES = 8
_FAST_KICKS = 14  # the default perturbations of `fast` after a single pass; otherwise there is one for each pair
_kept = threading.local()  # each thread's last env for `fast`: making one takes longer than a pass on a small cell


class Agent(StoredAgent):
    """A trained network as a policy for the one-shot ids. It places each pair once, the surest first.

    Args:
        network: The trained network.
        info: How the network was trained. `save` writes it to the weight file.

    Attributes:
        env_settings: The keywords of `gym.make` that `predict` needs.
        WEIGHTS: The names under which `load` has a shipped agent of this class, each with the stem of its file.
    """

    KIND: ClassVar[str] = "static"
    WEIGHTS: ClassVar[Mapping[str, str]] = MappingProxyType(
        {name: stem for name, stem in shipped().items() if name.partition("/")[0] in ENV_IDS}
    )

    def __init__(self, network: Network, info: Mapping[str, Any] | None = None) -> None:
        self.network: Network = network
        self.info = dict(info or {})
        self.env_settings = dict(ENV_SETTINGS)

    def _header(self) -> dict[str, Any]:
        header = {"width": self.network.width, "depth": self.network.depth, "general": self.network.general}
        if self.network.links:
            header["links"] = True
        return header

    @classmethod
    def _from_header(cls, header: dict[str, Any]) -> Self:
        width = checks.integer("width", header["width"], 1)
        depth = checks.integer("depth", header["depth"], 1, 256)
        return cls(Network(width, depth, general=header.get("general") is True, links=header.get("links") is True))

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
        """Return a choice for each pair, with no search unless `fast`.

        Args:
            cell: The drop.
            samples: How many results to choose from. Above 1, the choices are the best of the deterministic result and
                `samples - 1` random roll-outs.
            seed: Seeds the random roll-outs.
            fast: Whether to run the network only a few times, and end with local search.
            passes: How often the network runs, placing some of the pairs each time. With `fast`, the default follows
                from the size. Without `fast` the default is one pass for each pair. A network for links then places
                about half of the waiting pairs in each pass.
            kicks: How many perturbations the local search of `fast` makes. The default follows from the size.

        Returns:
            The choices, of shape (D,).
        """
        samples = checks.integer("samples", samples, 1, MAX_SAMPLES)
        generator = np.random.default_rng(checks.seed(seed))
        pairs = checked_cell(cell).config.num_pairs
        fast = checks.flag("fast", fast)
        if self.network.links:
            check_links(cell.config)
        if fast and samples > 1:
            raise ValueError(f"samples must be 1 with fast=True, got {samples}")
        if kicks is not None and not fast:
            raise ValueError("kicks go only with fast=True")
        # For links, one perturbation is a round over all pairs, so few are needed at any size.
        few = pairs <= _FAST_PAIRS_PER_PASS or self.network.links
        usual_passes = 1 if few else min(_FAST_MOST_PASSES, math.ceil(pairs / _FAST_PAIRS_PER_PASS))
        usual_kicks = _FAST_KICKS if few else pairs
        if not fast:
            usual_passes = pairs.bit_length() if self.network.links else pairs
        kicks = usual_kicks if kicks is None else checks.integer("kicks", kicks, 0, 2**62)
        passes = usual_passes if passes is None else checks.integer("passes", passes, 1)
        choices = self._in_passes(cell, passes, _FAST_CLASHES if fast else MAX_CLASHES)
        if fast:
            return improve(cell, choices, range(kicks))
        if samples > 1:
            others, objectives = self.roll_out([cell] * (samples - 1), generator)
            if objectives.max() > solve(cell, choices).objective:
                return np.array(others[objectives.argmax()])
        return choices

    def roll_out(self, cells: Sequence[Cell], generator: np.random.Generator | None = None) -> tuple[Ints, Floats]:
        """Play many drops of one config at once, with a run of the network for each pair.

        Args:
            cells: N drops.
            generator: If given, the choices are sampled with it.

        Returns:
            The choices, of shape (N, D), and their objectives, of shape (N,).
        """
        envs = envs_for(cells)
        _, info = run_episode(envs, lambda seen: self._act(seen, generator), seed=0, options={"cell": cells})
        return envs.assignments, info["objective"]

    def _in_passes(self, cell: Cell, passes: int, max_clashes: int) -> Ints:
        """Place some of the pairs after each run of the network, the surest first."""
        if not hasattr(_kept, "envs") or _kept.envs.config != cell.config:
            _kept.envs = envs_for([cell])
        envs = _kept.envs
        observation = envs.reset(options={"cell": cell})[0]
        pairs = cell.config.num_pairs
        assignment = np.full(pairs, -1)
        for left in range(min(passes, pairs), 0, -1):
            log_belief = beliefs(self.network, observation, max_clashes)[0]
            surest = np.argsort(-log_belief.max(0), kind="stable")[: self._to_place(int((assignment < 0).sum()), left)]
            assignment[surest] = log_belief[:, surest].argmax(0)
            for pair in surest if left > 1 else ():
                observation = envs.step([assignment[pair] * pairs + pair])[0]
        return assignment

    def _to_place(self, waiting: int, passes_left: int) -> int:
        """Return how many pairs a pass places: an equal number each time, or for links an equal share of the rest.

        Among links that disturb each other strongly, each is unlikely to be the one that sends. If they were placed in
        the same pass, none of them would send.
        """
        if not self.network.links:
            return math.ceil(waiting / passes_left)
        kept: int = round((waiting + 1) ** (1 - 1 / passes_left)) - 1
        return max(1, waiting - max(kept, passes_left - 1))

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """Choose as a Stable-Baselines3 model does.

        Args:
            observation: One "full" observation or a batch, in "auction" or "sequential" mode.
            state: Returned as it is: the agent has no memory.
            episode_start: Ignored.
            deterministic: False samples the choice.

        Returns:
            The action, or one for each of the batch, and `state`.
        """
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


def envs_for(cells: Sequence[Cell]) -> D2DVectorEnv:
    """Return an env for each of some drops of one config, to be reset on them."""
    check_size(config := cells[0].config)
    return D2DVectorEnv(len(cells), config=config, num_threads=1, action_mode="auction", observation="full")


def beliefs(network: Network, observation: Mapping[str, Array], max_clashes: int = MAX_CLASHES) -> Array:
    """Return the log-probabilities [batch, choice, D] for a batch of any length, very low for placed pairs."""
    count, channels, pairs = observation["cellular_to_pair"].shape
    size = max(1, _CLASHES_PER_BATCH // (channels * pairs**2))
    parts = []
    with one_thread(), torch.inference_mode():
        for first in range(0, count, size):
            features = network.read(tensors(observation, slice(first, first + size), network), max_clashes)
            parts.append(features.widen(network(features)[0], pairs).cpu().numpy())
    return np.concatenate(parts)


def tensors(observation: Mapping[str, Array], rows: slice | Ints, network: Network) -> dict[str, Tensor]:
    """Return some rows of a batch on the network's device."""
    device = next(network.parameters()).device
    return {
        name: torch.as_tensor(field[rows], dtype=torch.float32, device=device) for name, field in observation.items()
    }
