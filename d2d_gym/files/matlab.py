"""MATLAB's files of every version, as one kind of tree.

A struct is a dict. A struct array or a cell array is an array of objects. What cannot be read, such as an object of a
class, is None.
"""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.support.archive import MAX_BYTES
from d2d_gym.support.arrays import Array
from d2d_gym.support.disk import FilePath

_OCTAVE = (b"# Created by Octave", b"# name:", b"Octave-1-", b"\x89HDF", b"\x1f\x8b")
_DAMAGE = (zlib.error, LookupError, MemoryError, OSError, RuntimeError, TypeError, ValueError)


def read_mat(path: FilePath) -> dict[str, Any]:
    """Return the variables of a `.mat` file."""
    import scipy.io

    with Path(path).open("rb") as file:
        if file.read(20).startswith(_OCTAVE):
            raise ValueError(f"{path} is in one of Octave's own formats. Save it with save('-v7', ...).")
        file.seek(0)
        try:
            if scipy.io.matlab.matfile_version(file)[0] == 2:  # type: ignore[arg-type]
                return _read_hdf5(path)
            loaded = scipy.io.loadmat(file)  # type: ignore[arg-type]
            return {name: _from_scipy(value) for name, value in loaded.items() if not name.startswith("__")}
        except (scipy.io.matlab.MatReadError, *_DAMAGE) as error:
            raise ValueError(
                f"{path} is damaged, or is not a MATLAB file ({error}). Save it with save(..., '-v7')."
            ) from None


def _each(convert: Callable[[Any], Any], entries: Array) -> Array:
    converted = np.empty(entries.shape, object)
    for index in np.ndindex(entries.shape):
        converted[index] = convert(entries[index])
    return converted


def _from_scipy(value: Any) -> Any:
    if hasattr(value, "toarray"):
        return value
    if type(value) is not np.ndarray:
        return None
    if fields := value.dtype.names:
        structs = _each(lambda entry: {field: _from_scipy(entry[field]) for field in fields}, value)
        return structs.item() if structs.size == 1 else structs
    return _each(_from_scipy, value) if value.dtype == object else value


def _read_hdf5(path: FilePath) -> dict[str, Any]:
    try:
        import h5py
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            f"{path} is in MATLAB's v7.3 format, which needs h5py. Install the 'matlab' extra "
            "(pip install '.[matlab]' in a clone), or save the file with save(..., '-v7')."
        ) from None
    with h5py.File(path, "r") as file:
        return {name: _from_hdf5(node) for name, node in file.items() if not name.startswith("#")}


def _from_hdf5(node: Any) -> Any:
    if node is None or "MATLAB_object_decode" in node.attrs:
        return None
    if "MATLAB_sparse" in node.attrs:
        from scipy.sparse import csc_array

        values, rows = (_from_hdf5(node[name]).ravel() if name in node else np.zeros(0, int) for name in ("data", "ir"))
        starts = node["jc"][()].ravel()
        matrix = csc_array((values, rows, starts), (int(node.attrs["MATLAB_sparse"]), len(starts) - 1))
        matrix.check_format(full_check=True)
        return matrix
    if hasattr(node, "items"):
        fields = {name: _from_hdf5(child) for name, child in node.items()}
        # Each field of a struct array is an array of references, with no class of its own.
        if not fields or not all(_is_field_of_array(child) for child in node.values()):
            return fields
        shape = next(iter(fields.values())).shape
        indices = np.arange(np.prod(shape)).reshape(shape)
        return _each(lambda index: {name: field.flat[index] for name, field in fields.items()}, indices)
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    if node.nbytes > MAX_BYTES:
        raise ValueError(f"{node.name} unpacks to more than {MAX_BYTES >> 30} GiB")
    values = np.asarray(node[()]).T  # HDF5 lists MATLAB's axes backwards
    if values.dtype == object:
        return _each(lambda reference: _from_hdf5(node.file[reference]), values)
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.array("".join(map(chr, values.ravel())))
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _is_field_of_array(node: Any) -> bool:
    return getattr(node, "dtype", None) == np.dtype(object) and "MATLAB_class" not in node.attrs
