"""One netCDF file for a result: its groups of arrays, its options and the versions that made it."""

import json
import os
import platform
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pooled_bayes._version import __version__
from pooled_bayes.errors import InputError
from pooled_bayes.results.atomic import atomic_write

FORMAT = "pooled_bayes result"
FORMAT_VERSION = 1
_LIBRARIES = ("numpy", "scipy", "pandas", "xarray", "numba", "pymc", "pytensor", "nutpie", "arviz")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write_tree(tree: xr.DataTree, path: str | os.PathLike[str], metadata: dict[str, Any]) -> None:
    """Save `tree` atomically, with `metadata` as one JSON string among the root's attributes.

    Attributes that netCDF cannot hold (None, booleans, dicts) are written as JSON text and come
    back as text. What must come back unchanged belongs in `metadata`.
    """
    stored = tree.copy()
    stored.attrs = {
        **stored.attrs,
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "library_versions": json.dumps(library_versions()),
        "metadata": json.dumps(metadata, default=_plain),
    }
    for node in stored.subtree:
        node.attrs = _storable(node.attrs)
        for variable in node.variables.values():
            variable.attrs = _storable(variable.attrs)
            # The checksum turns a damaged number into an error when the file is read.
            checked = variable.dtype.kind in "fiu" and variable.size > 1
            variable.encoding = {"fletcher32": True} if checked else {}
    with atomic_write(path) as file:
        # HDF5 can crash the process when a disk fills under it, so it writes to memory.
        file.write(stored.to_netcdf(engine="h5netcdf"))


def read_tree(path: str | os.PathLike[str]) -> tuple[xr.DataTree, dict[str, Any]]:
    """Load a file of `write_tree` into memory and close it. Return the tree and the metadata."""
    source, name = Path(path).expanduser(), repr(str(path))
    foreign = f"{name} is not a result of pooled_bayes. Give a file written by `result.save`."
    damaged = f"{name} is cut short or damaged. Copy it again from its source, or fit again."
    try:
        with source.open("rb") as file:
            start = file.read(len(_HDF5_SIGNATURE))
    except OSError as error:
        raise InputError(
            f"Cannot read {name}: {error.strerror}. Give a file written by `result.save`."
        ) from None
    if not _HDF5_SIGNATURE.startswith(start):
        raise InputError(foreign)
    try:
        attrs = _root_attrs(source)
        if str(attrs.get("format")) != FORMAT:
            raise InputError(foreign)
        if (found := int(attrs["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{name} has format version {found}, and pooled_bayes {__version__} reads up to "
                f"version {FORMAT_VERSION}. Upgrade with `pip install -U pooled-bayes`."
            )
        return xr.load_datatree(source, engine="h5netcdf"), json.loads(attrs["metadata"])
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(damaged) from error


def library_versions() -> dict[str, str]:
    """The versions of Python, this package and the libraries that shape a result."""
    found = {"python": platform.python_version(), "pooled_bayes": __version__}
    for library in _LIBRARIES:
        with suppress(PackageNotFoundError):
            found[library] = version(library)
    return found


def _root_attrs(path: Path) -> dict[str, Any]:
    import h5py

    with h5py.File(path, "r") as file:
        return {key: np.ravel(value)[0] for key, value in file.attrs.items() if np.size(value) == 1}


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"A {type(value).__name__} cannot be saved as metadata.")


def _storable(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    def holds(value: object) -> bool:
        if isinstance(value, list | tuple):
            return any(all(isinstance(v, kind) for v in value) for kind in (str, float))
        return isinstance(value, str) or np.asarray(value).dtype.kind in "fiu"

    return {k: v if holds(v) else json.dumps(v, default=str) for k, v in attrs.items()}
