"""Weight files: safetensors, with a versioned JSON header in the metadata."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from d2d_agents.agent import Agent
from d2d_agents.network import Network
from d2d_gym import ENV_IDS
from d2d_gym.support import checks
from d2d_gym.support.archive import checked_header
from d2d_gym.support.atomic import FilePath, atomic_write

FORMAT, VERSION = "d2d-gym agent", 1
SHIPPED = Path(__file__).with_name("weights")
# The ids without weights of their own borrow those of the nearest.
_STAND_INS = {"D2DAuctionLarge-v0": "D2DAuctionDense-v0", "D2DAuctionAsPrinted-v0": "D2DAuction-v0"}


def load(source: FilePath) -> Agent:
    """Return the shipped agent of an env id, or the agent in a `.safetensors` file."""
    if source in ENV_IDS:
        source = SHIPPED / f"{_STAND_INS.get(str(source), source)}.safetensors"
    elif not Path(source).is_file():
        raise ValueError(
            f"{str(source)!r} is neither a weight file nor an env id. {checks.suggestion(source, ENV_IDS)}"
        )
    header, weights = read_tensors(source, FORMAT, VERSION)
    try:
        with torch.device("meta"):  # no memory and no random numbers are spent on weights about to be replaced
            network = Network(
                checks.integer("width", header["width"], 1), checks.integer("depth", header["depth"], 1, 256)
            )
        network.load_state_dict(weights, assign=True)
    except (KeyError, RuntimeError, TypeError, ValueError):
        raise ValueError(f"{source} is damaged: its weights do not fit the network that it names") from None
    return Agent(network.float(), header.get("info"))


def save(path: FilePath, agent: Agent) -> None:
    """Write an agent to a `.safetensors` file."""
    network = agent.network
    header = {"format": FORMAT, "version": VERSION, "width": network.width, "depth": network.depth, "info": agent.info}
    write_tensors(path, header, network.state_dict())


def write_tensors(path: FilePath, header: dict[str, Any], tensors: Mapping[str, Tensor]) -> None:
    """Write tensors with a header and a checksum, atomically."""
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    with atomic_write(path) as file:
        file.write(safetensors.torch.save(plain, {"d2d-gym": json.dumps(header | {"crc32": _checksum(plain)})}))


def read_tensors(path: FilePath, name: str, version: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Read a file of `write_tensors`."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = checked_header((file.metadata() or {}).get("d2d-gym"), name, version, path)
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is cut off, or is not a safetensors file: {error}") from None
    if header.get("crc32") != _checksum(tensors):
        raise ValueError(f"{path} is damaged: its weights do not match its checksum")
    return header, tensors


def _checksum(tensors: Mapping[str, Tensor]) -> int:
    return zlib.crc32(b"".join(tensors[name].flatten().view(torch.uint8).numpy().tobytes() for name in sorted(tensors)))
