"""A trained network as an allocator of cells, and as a policy in the env."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from d2d_agents.features import extract
from d2d_agents.network import Network
from d2d_agents.storage import register_kind
from d2d_gym import Cell, Config, D2DVectorEnv
from d2d_gym.support import checks
from d2d_gym.support.arrays import Array, Floats, Ints
from d2d_gym.toolkit import FULL_FIELDS, checked_cell

ENV_SETTINGS = {"action_mode": "auction", "observation": "full"}
MAX_SAMPLES = 4096
_MAX_CLASHES = 2**26  # K·D² of one cell: the network's memory grows with it
_CLASHES_PER_BATCH = 2**18


@register_kind
class Agent:
    """Places each pair once, with no search: at every step, the pair whose channel it is surest of.

    `env_settings` are the keywords of `gym.make` that it is made for. `info` says how it was trained.
    """

    KIND: ClassVar[str] = "static"
    WEIGHTS: ClassVar[Mapping[str, str]] = {
        "D2DAuction-v0": "D2DAuction-v0",
        "D2DAuctionSmall-v0": "D2DAuctionSmall-v0",
        "D2DAuctionDense-v0": "D2DAuctionDense-v0",
        "D2DAuctionLarge-v0": "D2DAuctionDense-v0",
        "D2DAuctionAsPrinted-v0": "D2DAuction-v0",
    }

    def __init__(self, network: Network, info: Mapping[str, Any] | None = None) -> None:
        self.network = network
        self.info = dict(info or {})
        self.env_settings = dict(ENV_SETTINGS)

    def to_parts(self) -> tuple[dict[str, Any], Mapping[str, Tensor]]:
        """Return what a weight file holds of it."""
        return {"width": self.network.width, "depth": self.network.depth}, self.network.state_dict()

    @classmethod
    def from_parts(cls, header: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        """Return the agent of a weight file."""
        with torch.device("meta"):  # no memory and no random numbers are spent on weights about to be replaced
            network = Network(
                checks.integer("width", header["width"], 1), checks.integer("depth", header["depth"], 1, 256)
            )
        network.load_state_dict(tensors, assign=True)
        return cls(network.float(), header.get("info"))

    def assign(self, cell: Cell, *, samples: int = 1, seed: int = 0) -> Ints:
        """Return the result of one deterministic pass, or the best of it and `samples - 1` seeded random passes."""
        samples = checks.integer("samples", samples, 1, MAX_SAMPLES)
        generator = np.random.default_rng(checks.seed(seed))
        best, utility = self.roll_out([checked_cell(cell)])
        if samples > 1:
            others, utilities = self.roll_out([cell] * (samples - 1), generator)
            best, utility = np.concatenate([best, others]), np.concatenate([utility, utilities])
        return np.array(best[utility.argmax()])

    def roll_out(self, cells: Sequence[Cell], generator: np.random.Generator | None = None) -> tuple[Ints, Floats]:
        """Return an assignment and its total utility for each of many cells of one config. A generator samples."""
        config = cells[0].config
        check_size(config)
        envs = D2DVectorEnv(len(cells), config=config, num_threads=1, action_mode="auction", observation="full")
        observation, info = envs.reset(options={"cell": cells})
        for _ in range(config.num_pairs):
            observation, _, _, _, info = envs.step(self._act(observation, generator))
        return envs.assignments, info["total_utility"]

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
        channel = (scores if generator is None else scores + generator.gumbel(size=scores.shape)).argmax(1)
        return np.asarray(np.where(sequential, channel, channel * pairs + pair))


def check_size(config: Config) -> None:
    """Refuse a cell that would exhaust memory."""
    if config.num_channels * config.num_pairs**2 > _MAX_CLASHES:
        raise ValueError(
            f"The network needs num_channels × num_pairs² of at most {_MAX_CLASHES:,}, "
            f"got {config.num_channels} × {config.num_pairs}²"
        )


def beliefs(network: Network, observation: Mapping[str, Array]) -> Array:
    """Return the log-probabilities [batch, K, D] for a batch of any length, very low for placed pairs."""
    count, channels, pairs = observation["bids"].shape
    size = max(1, _CLASHES_PER_BATCH // (channels * pairs**2))
    parts = []
    with one_thread(), torch.inference_mode():
        for first in range(0, count, size):
            features = extract(tensors(observation, slice(first, first + size), network))
            parts.append(features.widen(network(features)[0], pairs).cpu().numpy())
    return np.concatenate(parts)


def tensors(observation: Mapping[str, Array], rows: slice | Ints, network: Network) -> dict[str, Tensor]:
    """Return some rows of a batch on the network's device."""
    device = next(network.parameters()).device
    return {
        name: torch.as_tensor(field[rows], dtype=torch.float32, device=device) for name, field in observation.items()
    }


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Keep torch to one thread: as fast on small tensors, and the same result on any number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
