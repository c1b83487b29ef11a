"""Open a saved posterior of any kind."""

import os
from typing import Any

import xarray as xr

from pooled_bayes.api.model import Model
from pooled_bayes.api.result import Result
from pooled_bayes.compat import curve_result
from pooled_bayes.compat.blocks import result as blocks_result
from pooled_bayes.compat.clustered.result import ClusteredResult
from pooled_bayes.compat.pointwise import PointwiseResult
from pooled_bayes.compat.screening.result import PrevalenceCurve, ScreeningResult
from pooled_bayes.errors import InputError
from pooled_bayes.posterior import files
from pooled_bayes.results.storage import read_tree


def _of_formula(tree: xr.DataTree, options: dict[str, Any]) -> Result:
    posterior = files.restore(tree, options)
    return Result(posterior, Model._of(posterior.spec))


def _of_curve(tree: xr.DataTree, options: dict[str, Any]) -> Result:
    return (blocks_result if "curves" in options else curve_result).restore(tree, options)  # type: ignore[no-any-return]


_READERS: dict[str, Any] = {
    **dict.fromkeys(files.KINDS, _of_formula),
    "latent": _of_curve,
    "clustered": ClusteredResult._from_file,
    "pointwise": PointwiseResult._from_file,
    "screening": ScreeningResult._from_file,
    "screening-curve": PrevalenceCurve._from_file,
}


def load(path: str | os.PathLike[str]) -> Any:
    """Open a file written by a result's `save`, on either PyMC stack.

    Returns
    -------
    Result
        Or the result of the topic that saved it, whole: with its data, its options and its seed.

    Examples
    --------
    >>> import pandas as pd
    >>> import pooled_bayes as pb
    >>> pools = pd.DataFrame({"year": range(2010, 2018), "pcb": [41, 38, 33, 32, 27, 25, 24, 20]})
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     pb.Model("pcb ~ year", pools, size=5, family="normal").fit(seed=1).save(f"{folder}/a")
    ...     pb.load(f"{folder}/a").model.formula
    'pcb ~ year'
    """
    tree, metadata = read_tree(path)
    if metadata.get("kind") not in _READERS:
        raise InputError(
            f"{str(path)!r} holds a result of the kind {metadata.get('kind')!r}, which this "
            "version does not know. Upgrade pooled_bayes."
        )
    return _READERS[metadata["kind"]](tree, metadata["options"])
