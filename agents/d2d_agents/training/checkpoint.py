"""What a resumed run needs: the weights, the optimiser's moments and the round."""

from pathlib import Path

import torch

from d2d_agents import storage

_FORMAT, _VERSION = "d2d-gym checkpoint", 1


def write_checkpoint(folder: Path, network: torch.nn.Module, optimizer: torch.optim.Optimizer, rounds: int) -> None:
    """Write the state of a run after so many rounds."""
    parts = {f"network/{name}": value for name, value in network.state_dict().items()}
    for index, moments in optimizer.state_dict()["state"].items():
        parts |= {f"{index}/{name}": value for name, value in moments.items()}
    storage.write_tensors(
        folder / "checkpoint.safetensors", {"format": _FORMAT, "version": _VERSION, "round": rounds}, parts
    )


def restore_checkpoint(folder: Path, network: torch.nn.Module, optimizer: torch.optim.Optimizer) -> int:
    """Load the folder's checkpoint, if it has one, and return how many rounds are done."""
    if not (path := folder / "checkpoint.safetensors").exists():
        return 0
    header, parts = storage.read_tensors(path, _FORMAT, _VERSION)
    groups: dict[str, dict[str, torch.Tensor]] = {}
    for key, value in parts.items():
        group, name = key.split("/")
        groups.setdefault(group, {})[name] = value
    network.load_state_dict(groups.pop("network"))
    moments = {int(index): group for index, group in groups.items()}
    optimizer.load_state_dict(optimizer.state_dict() | {"state": moments})
    return int(header["round"])
