"""The folder of a batch, and how a saved result is known to be the one that is asked for."""

import hashlib
import inspect
import json
import os
import re
import tempfile
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pooled_bayes._version import __version__
from pooled_bayes.api.model import Model
from pooled_bayes.api.result import Result
from pooled_bayes.compat.fitting import fit
from pooled_bayes.compat.loading import load
from pooled_bayes.data.grids import check_points
from pooled_bayes.data.pooled import PooledData
from pooled_bayes.data.stored import data_to_dataset
from pooled_bayes.errors import InputError, listing
from pooled_bayes.model.priors import Priors
from pooled_bayes.results.storage import update_digest

# Names that Windows keeps for devices, in any letter case.
_RESERVED = re.compile(r"con|prn|aux|nul|(?:com|lpt)[0-9¹²³]", re.IGNORECASE)
# What a batch, or the command around it, writes for an analyte.
_RESULTS = ("posterior.nc", "coefficients.csv", "bands.csv", "curve.png")
STALE = ".stale"
Study = PooledData | Model


def require_known(given: dict[str, Any]) -> None:
    """Refuse a misspelt option before any analyte is read."""
    known = {*inspect.signature(fit).parameters, *inspect.signature(Model.fit).parameters}
    if unknown := set(given) - known:
        raise TypeError(f"fit_batch() got an unexpected keyword argument {min(unknown)!r}")


def full_options(study: Study, given: dict[str, Any]) -> dict[str, Any]:
    """The options of its fit with the defaults filled in, so that naming one changes nothing."""
    call: Any
    if not isinstance(study, Model):
        call = partial(fit, study)
    else:
        # One analyte that fell back to NUTS would take as long as dozens of the others.
        usual = "nuts" if given.get("latent") == "sampled" else "laplace"
        call, given = study.fit, {"inference": usual, **given}
    bound = inspect.signature(call).bind(**given)
    bound.apply_defaults()
    options = {k: v for k, v in bound.arguments.items() if k not in ("seed", "progress")}
    if options.get("grid") is not None:
        options["grid"] = check_points("grid", options["grid"]).tolist()
    return options


def fingerprint(study: Study, options: dict[str, Any]) -> str:
    """A hash of all that a fit depends on."""
    if isinstance(study, Model):
        spec = study._stated
        stored, options = spec.study.to_dataset(), {**options, "model": spec.settings}
    else:
        stored = data_to_dataset(study)
    described = json.dumps([__version__, options, stored.attrs], sort_keys=True, default=_plain)
    digest = hashlib.sha256(described.encode())
    update_digest(digest, stored)
    return digest.hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, Priors):
        return asdict(value)
    return value.tolist() if hasattr(value, "tolist") else repr(value)


def folder_name(analyte: str) -> str:
    """The analyte's name if it is safe for a folder, and otherwise a safe one that is its own."""
    safe = re.sub(r"[^\w-]+", "_", analyte)[:50]
    tag = hashlib.sha256(analyte.encode()).hexdigest()[:8]
    return safe if safe == analyte and not _RESERVED.fullmatch(safe) else f"{safe}-{tag}"


class Store:
    """A folder that can be written, with a subfolder for each analyte."""

    def __init__(self, out: str | os.PathLike[str], names: Sequence[str]) -> None:
        self.folder = Path(out).expanduser()
        alike = pd.Index([folder_name(name).casefold() for name in names]).duplicated(keep=False)
        if alike.any():
            raise InputError(
                f"The analytes {listing(pd.Index(names)[alike])} differ only in letter case, and "
                "would share a folder on some systems. Rename one."
            )
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            raise InputError(
                f"Cannot write to {str(out)!r}: {error.strerror}. Choose another folder for `out`."
            ) from None

    def path(self, name: str) -> Path:
        return self.folder / folder_name(name) / "posterior.nc"

    def matching(self, name: str, key: str) -> Result | None:
        """The saved result, if there is a whole one with this fingerprint, even if set aside."""
        path = self.path(name)
        saved = path if path.exists() else _stale(path)
        try:
            result = load(saved)
        except InputError:
            return None
        if result.options.get("batch", {}).get("key") != key:
            return None
        if saved != path:
            for file in self._files(name):
                if _stale(file).is_file() and not file.exists():
                    _stale(file).replace(file)
        return result

    def set_aside(self, name: str) -> None:
        """Rename an analyte's files, so that they cannot pass for those of this run."""
        for file in self._files(name):
            if file.is_file():
                file.replace(_stale(file))

    def save(self, name: str, result: Result) -> None:
        """Save a new result, and then remove those that were set aside for it."""
        self.path(name).parent.mkdir(exist_ok=True)
        # A copy is saved, so that the large groups made for the file do not stay in memory.
        result._with_options().save(self.path(name))
        for file in self._files(name):
            _stale(file).unlink(missing_ok=True)

    def _files(self, name: str) -> list[Path]:
        return [self.path(name).with_name(file) for file in _RESULTS]


def _stale(path: Path) -> Path:
    return path.with_name(path.name + STALE)
