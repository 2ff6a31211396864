"""What every agent offers, and its weight file: safetensors, with a versioned JSON header in the metadata."""

import abc
import hashlib
import json
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from d2d_baselines.toolkit import WITHOUT_PACKETS
from d2d_gym.support import checks
from d2d_gym.support.archive import checked_header
from d2d_gym.support.arrays import Array
from d2d_gym.support.disk import FilePath, atomic_write
from d2d_gym.toolkit import IDS, Feature

FORMAT = "d2d-gym agent"
VERSION = 3
SHIPPED = Path(__file__).with_name("weights")


class StoredAgent(abc.ABC):
    """What every agent offers, whichever id it is for. `load` returns one, and `save` writes one.

    Attributes:
        network: The learned weights.
        env_settings: The keywords of `gym.make` that `predict` needs: the action mode and the observation.
        info: How the agent was trained, such as the `command`.
    """

    KIND: ClassVar[str]  # the name of the class in a weight file
    SUPPORTS: ClassVar[tuple[Feature, ...]] = WITHOUT_PACKETS  # the features of slots under which it may play
    BY_ROW: ClassVar[bool] = False  # whether each pair's choice follows from its own row alone
    network: torch.nn.Module
    env_settings: dict[str, str]
    info: dict[str, Any]

    @abc.abstractmethod
    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """Return the action for one `observation` or a batch, and `state` as it is, as an SB3 model does."""

    def for_env(self, env: Any) -> Self:
        """Return the agent, set to read the observations of an `env` whose settings differ from those of its training.

        An agent that finds all it needs in the observation returns itself.
        """
        return self

    @abc.abstractmethod
    def _header(self) -> dict[str, Any]:
        """Return the fields that describe all of the agent but its weights."""

    @classmethod
    @abc.abstractmethod
    def _from_header(cls, header: dict[str, Any]) -> Self:
        """Return an untrained agent with the fields that `_header` gave."""

    def to_parts(self) -> tuple[dict[str, Any], Mapping[str, Tensor]]:
        """Return the header's fields and the tensors that a weight file holds."""
        return self._header(), self.network.state_dict()

    @classmethod
    def from_parts(cls, header: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        """Return the agent that a weight file's `header` describes, with the weights in `tensors`."""
        if not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise ValueError("weights must be finite")
        with torch.device("meta"):  # no memory and no random numbers are spent on weights about to be replaced
            agent = cls._from_header(header)
        agent.network.load_state_dict({name: tensor.float() for name, tensor in tensors.items()}, assign=True)
        agent.info = dict(header.get("info") or {})
        return agent


Kind = TypeVar("Kind", bound=StoredAgent)


def shipped() -> dict[str, str]:
    """Return the names that `load` knows, each with the stem of its file."""
    return {f"{name}/{variant}".rstrip("/"): stem for name in IDS for variant, stem in IDS[name].agents.items()}


def read_agent(source: FilePath, kinds: Iterable[type[Kind]]) -> Kind:
    """Return the agent of a shipped name or a file, which must be of one of the `kinds`."""
    if isinstance(source, str) and source in shipped():
        source = SHIPPED / f"{shipped()[source]}.safetensors"
    elif not Path(source).is_file():
        raise ValueError(
            f"{str(source)!r} is neither a weight file nor an env id with a shipped agent. "
            + checks.suggestion(source, shipped())
        )
    header, tensors = read_tensors(source, FORMAT, VERSION)
    name = "static" if header["version"] == 1 else header.get("kind")
    known = {kind.KIND: kind for kind in kinds}
    kind = known[checks.choice(f"The kind of agent in {source}", name, known)]
    try:
        return kind.from_parts(header, tensors)
    except (KeyError, RuntimeError, TypeError, ValueError):
        raise ValueError(f"{source} is damaged: its weights do not fit the network that it names") from None


def save(path: FilePath, agent: StoredAgent) -> None:
    """Write an agent, atomically and with a checksum.

    Args:
        path: The `.safetensors` file.
        agent: An `Agent`, or any other agent that `load` returns.
    """
    fields, tensors = agent.to_parts()
    header = {"format": FORMAT, "version": VERSION, "kind": agent.KIND, **fields, "info": agent.info}
    write_tensors(path, header, tensors)


def fingerprint(agent: StoredAgent) -> bytes:
    """Return bytes that change when an agent's behaviour does."""
    fields, tensors = agent.to_parts()
    return hashlib.sha256(json.dumps([agent.KIND, fields]).encode() + safetensors.torch.save(_plain(tensors))).digest()


def write_tensors(path: FilePath, header: dict[str, Any], tensors: Mapping[str, Tensor]) -> None:
    """Write tensors with a header and a checksum, atomically."""
    plain = _plain(tensors)
    with atomic_write(path) as file:
        file.write(safetensors.torch.save(plain, {"d2d-gym": json.dumps(header | {"crc32": _checksum(plain)})}))


def read_tensors(path: FilePath, name: str, version: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return the header and the tensors of a file that `write_tensors` wrote, in the format called `name`."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = checked_header((file.metadata() or {}).get("d2d-gym"), name, version, path)
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is cut off, or is not a safetensors file: {error}") from None
    if header.get("crc32") != _checksum(tensors):
        raise ValueError(f"{path} is damaged: its weights do not match its checksum")
    return header, tensors


def _plain(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}


def _checksum(tensors: Mapping[str, Tensor]) -> int:
    return zlib.crc32(b"".join(tensors[name].flatten().view(torch.uint8).numpy().tobytes() for name in sorted(tensors)))
