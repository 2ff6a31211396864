"""The public readers of drops and traces."""

from collections.abc import Mapping

from d2d_gym.cell import Cell
from d2d_gym.config import Config, checked_config
from d2d_gym.files import gains
from d2d_gym.files.formats import read_any
from d2d_gym.files.positions import traces_of_positions
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.trace import Trace
from d2d_gym.support.disk import FilePath


def read_cells(
    path: FilePath,
    config: Config | None = None,
    *,
    unit: str | None = None,
    struct: str | None = None,
    axes: str | None = None,
    names: Mapping[str, str] | None = None,
    seed: int = 0,
    decimal: str | None = None,
) -> list[Cell]:
    """Read every drop of a file of gains, of positions or of `save_cells`. `docs/own-work.md` has the formats.

    Args:
        path: Gains (`.mat`, `.npz`, `.npy`), a table of positions (`.csv`, `.tsv`, `.txt`) or saved drops.
        config: The settings of the drops, except for their size, which comes from the file. The config's channel model
            turns positions into gains. With None, saved drops keep their own config, gains get the defaults with
            `extra_loss_db=0`, and positions get `Config()`.
        unit: For gains, what the values are: "linear" power gains, "amplitude" h (read as `|h|²`), "db" or "loss_db".
            By default they are linear, unless they are complex or the file says otherwise.
        struct: For gains, which of several MATLAB structs to read, as "a" or "a.b".
        axes: For gains, the axes of `pair_to_pair` in the file's order, such as "tx,rx,channel,slot".
        names: For gains, the file's own name for each block, such as `{"pair_to_pair": "G_dd"}`.
        seed: For positions, the n-th drop draws its fading and shadowing by `seed` + n.
        decimal: For positions, the decimal mark, "." or ",". It is needed only if the file's numbers are ambiguous.

    Returns:
        The drops, in the order of the file.
    """
    return read_any(path, config, None, seed, decimal, unit=unit, struct=struct, axes=axes, names=names)


def read_traces(
    path: FilePath,
    config: Config | None = None,
    *,
    unit: str | None = None,
    struct: str | None = None,
    axes: str | None = None,
    names: Mapping[str, str] | None = None,
    dynamics: Dynamics | None = None,
    seed: int = 0,
    decimal: str | None = None,
) -> list[Trace]:
    """Read every episode of a file. `config`, `unit`, `struct`, `axes`, `names` and `decimal` are as in `read_cells`.

    Args:
        path: Gains with an axis of slots, positions with a column of slots, or a file of `save_traces`.
        dynamics: For positions, how fading and shadowing change from slot to slot, and the range of the charge.
        seed: For positions, the n-th episode draws its fading, shadowing and charge by `seed` + n.

    Returns:
        A trace for each episode, in the order of the file.
    """
    if not isinstance(dynamics, Dynamics | None):
        raise TypeError(f"dynamics must be a d2d_gym.Dynamics or None, got {type(dynamics).__name__}")
    dynamics = dynamics or Dynamics()
    return read_any(path, config, dynamics, seed, decimal, unit=unit, struct=struct, axes=axes, names=names)


def read_gains(
    path: FilePath,
    config: Config | None = None,
    *,
    unit: str | None = None,
    struct: str | None = None,
    axes: str | None = None,
    names: Mapping[str, str] | None = None,
) -> Cell:
    """Read the one drop of gains at `path`. `config`, `unit`, `struct`, `axes` and `names` are as in `read_cells`."""
    return _only(path, gains.traces_of_gains(path, config, False, unit, struct, axes, names))


def read_positions(path: FilePath, config: Config | None = None, *, seed: int = 0, decimal: str | None = None) -> Cell:
    """Read the one drop of the table at `path`. `config`, `seed` and `decimal` are as in `read_cells`."""
    return _only(path, traces_of_positions(path, checked_config(config), None, seed, decimal))


def _only(path: FilePath, traces: list[Trace]) -> Cell:
    if (count := sum(map(len, traces))) > 1:
        raise ValueError(f"{path} holds {count} drops, not one. Read them all with read_cells or --cells.")
    return traces[0].cells[0]
