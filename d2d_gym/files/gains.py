"""A user's own gain blocks, from NumPy or MATLAB."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.cell import BLOCKS, Cell
from d2d_gym.config import Config
from d2d_gym.support import checks
from d2d_gym.support.archive import read_npz
from d2d_gym.support.arrays import Array
from d2d_gym.support.atomic import FilePath

UNITS = ("linear", "db")


def read_gains(path: FilePath, config: Config | None = None, *, unit: str | None = None) -> Cell:
    """Read the four blocks, by their names, from an `.npz` or `.mat` file, as `Cell.from_gains` takes them.

    Gains are linear unless they are stated to be in dB: by `unit="db"`, by a variable `unit` in the file, or by `_db`
    at the end of a block's name.
    """
    if unit is not None:
        unit = checks.choice("unit", unit.lower() if isinstance(unit, str) else unit, UNITS)
    variables = _read_mat(path) if Path(path).suffix.lower() == ".mat" else read_npz(path)
    try:
        if "unit" in (named := {name.lower(): value for name, value in variables.items()}):
            stated = checks.choice("unit", "".join(map(str, named["unit"].ravel())).strip().lower(), UNITS)
            if unit not in (None, stated):
                raise ValueError(f"the file says that its unit is {stated}, not {unit}")
            unit = stated
        blocks = _without_matlab_axes({name: _linear(name, variables, unit) for name in BLOCKS})
        return Cell.from_gains(**blocks, config=config, positions=None)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def _read_mat(path: FilePath) -> dict[str, Array]:
    import scipy.io

    with Path(path).open("rb") as file:
        try:
            loaded = scipy.io.loadmat(file)  # type: ignore[arg-type]
        except NotImplementedError:
            raise ValueError(f"{path} is in MATLAB's v7.3 format. Save it with save(..., '-v7').") from None
        except (scipy.io.matlab.MatReadError, zlib.error, LookupError, OSError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged, or is not a MATLAB file: {error}") from None
    variables: dict[str, Any] = {}
    for name, value in loaded.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:  # a struct of blocks
            variables |= {field: value[field].item() for field in value.dtype.names}
        elif not name.startswith("__"):
            variables[name] = value
    return {name: value.toarray() if hasattr(value, "toarray") else value for name, value in variables.items()}


def _linear(block: str, variables: dict[str, Array], unit: str | None) -> Array:
    names = [name for name in variables if name.lower() in (block, f"{block}_db")]
    if len(names) != 1:
        raise ValueError(
            f"it must hold exactly one of {block} and {block}_db, but holds {', '.join(variables) or 'nothing'}"
        )
    values = variables[names[0]]
    if names[0].lower() == block and unit != "db":
        gains = checks.real_array(names[0], values)
        checks.every(names[0], gains, gains >= 0, "at least 0; if the gains are in dB, say so with unit= or --unit")
        return gains
    if unit == "linear":
        raise ValueError(f"{names[0]} is named as dB, but the unit is given as linear")
    if values.dtype.kind == "f":
        values = np.maximum(values.astype(float), -4000.0)  # −inf dB is no link
    return 10 ** (np.minimum(checks.real_array(names[0], values), 3000.0) / 10)


def _without_matlab_axes(blocks: dict[str, Array]) -> dict[str, Array]:
    """Undo MATLAB's shapes, where a vector is a row or a column and trailing axes of length 1 are dropped."""

    def vector(block: Array) -> Array:
        return block.ravel() if block.ndim <= 2 and block.size in (1, *block.shape) else block

    to_enb = vector(blocks["cellular_to_enb"])
    to_pair, pair_to_enb, among = (blocks[name] for name in BLOCKS[1:])
    if to_enb.size == 1:
        to_pair = vector(to_pair)[None]
    elif to_pair.size == to_enb.size:
        to_pair = vector(to_pair)[:, None]
    if to_pair.shape[1:] == (1,) and among.size in (1, to_enb.size):  # one pair
        layers = (among.size,) if among.size > 1 or among.ndim == 3 else ()
        among = among.reshape(*layers, 1, 1)
        pair_to_enb = pair_to_enb.reshape(-1, 1) if layers else pair_to_enb
    return dict(
        zip(BLOCKS, (to_enb, to_pair, pair_to_enb if among.ndim == 3 else vector(pair_to_enb), among), strict=True)
    )
