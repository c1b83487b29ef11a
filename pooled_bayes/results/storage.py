"""One netCDF file for a result: its groups of arrays, its options and the versions that made it."""

import hashlib
import json
import mmap
import os
import platform
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from pooled_bayes._version import __version__
from pooled_bayes.errors import InputError
from pooled_bayes.results.atomic import atomic_write

FORMAT = "pooled_bayes result"
FORMAT_VERSION = 3
_LIBRARIES = ("numpy", "scipy", "pandas", "xarray", "numba", "pymc", "pytensor", "nutpie", "arviz")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The attribute `digest` is this, then the SHA-256 of the file as it is with zeros in that place.
_DIGEST_PREFIX = b"pooled_bayes sha256:"
_ZEROS = b"0" * 64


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
        "digest": (_DIGEST_PREFIX + _ZEROS).decode(),
    }
    for node in stored.subtree:
        node.attrs = _storable(node.attrs)
        for variable in node.variables.values():
            variable.attrs = _storable(variable.attrs)
            # The checksum protects those who open the file with xarray or ArviZ.
            checked = variable.dtype.kind in "fiu" and variable.size > 1
            variable.encoding = {"fletcher32": True} if checked else {}
    with atomic_write(path) as file:
        # HDF5 can crash the process when a disk fills under it, so it writes to memory.
        content = memoryview(stored.to_netcdf(engine="h5netcdf"))
        digest = hashlib.sha256(content).hexdigest().encode()
        for piece in _with_digest(content, _ZEROS, digest):
            file.write(piece)


def read_tree(path: str | os.PathLike[str]) -> tuple[xr.DataTree, dict[str, Any]]:
    """Load a file of `write_tree` into memory and close it. Return the tree and the metadata."""
    source, name = Path(path).expanduser(), repr(str(path))
    foreign = f"{name} is not a result of pooled_bayes. Give a file written by `result.save`."
    damaged = (
        f"{name} is cut short or damaged, or another program has changed it. Copy it again from "
        "its source, or fit again."
    )
    try:
        with source.open("rb") as file:
            start = file.read(len(_HDF5_SIGNATURE))
            intact = _is_intact(file) if start else False
    except OSError as error:
        raise InputError(
            f"Cannot read {name}: {error.strerror}. Give a file written by `result.save`."
        ) from None
    if intact is None and not _HDF5_SIGNATURE.startswith(start):
        raise InputError(foreign)
    try:
        # HDF5 can hang on damaged text, so only a number is read from a file that fails.
        attrs = _root_attrs(source, only="format_version" if intact is False else None)
        if intact is not False and str(attrs.get("format")) != FORMAT:
            raise InputError(foreign)
        if (found := int(attrs["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{name} has format version {found}, and pooled_bayes {__version__} reads up to "
                f"version {FORMAT_VERSION}. Upgrade with `pip install -U pooled-bayes`."
            )
        # Only version 1 goes unchecked, and only if it shows no trace of a digest.
        if not intact and (intact is False or found != 1 or "digest" in attrs):
            raise InputError(damaged)
        return xr.load_datatree(source, engine="h5netcdf"), json.loads(attrs["metadata"])
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(damaged) from error


def _is_intact(file: IO[bytes]) -> bool | None:
    """Whether a file's bytes match the digest among them. None if there is no digest."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        stated = set(re.findall(_DIGEST_PREFIX + rb"([0-9a-f]{64})", content))
        return any(_digest(content, digest) == digest for digest in stated) if stated else None


def _digest(content: mmap.mmap, stated: bytes) -> bytes:
    found = hashlib.sha256()
    for piece in _with_digest(memoryview(content), stated, _ZEROS):
        found.update(piece)
    return found.hexdigest().encode()


def _with_digest(content: memoryview, old: bytes, new: bytes) -> Iterator[memoryview | bytes]:
    """The content in pieces, with the digest `new` in the place of `old`. Nothing is copied."""
    end = 0
    for found in re.finditer(_DIGEST_PREFIX + old, content):
        yield content[end : found.start()]
        yield _DIGEST_PREFIX + new
        end = found.end()
    yield content[end:]


def update_digest(digest: Any, stored: xr.Dataset) -> None:
    """Add a dataset's contents to a hash."""
    for name, variable in stored.variables.items():
        values = variable.to_numpy()
        digest.update(f"{name} {values.dtype} {values.shape}".encode())
        digest.update(
            repr(values.tolist()).encode() if values.dtype == object else values.tobytes()
        )


def library_versions() -> dict[str, str]:
    """The versions of Python, this package and the libraries that shape a result."""
    found = {"python": platform.python_version(), "pooled_bayes": __version__}
    for library in _LIBRARIES:
        with suppress(PackageNotFoundError):
            found[library] = version(library)
    return found


def _root_attrs(path: Path, only: str | None) -> dict[str, Any]:
    import h5py

    with h5py.File(path, "r") as file:
        values = {key: file.attrs[key] for key in file.attrs if only in (None, key)}
    return {key: np.ravel(value)[0] for key, value in values.items() if np.size(value) == 1}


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
