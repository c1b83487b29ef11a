"""Open a saved posterior of any topic."""

import json
import os
from importlib import import_module
from typing import Any

from pooled_bayes.errors import InputError
from pooled_bayes.results.storage import read_tree

# The module under `posterior` and the class for each kind that a file can name.
_KINDS = {
    "clustered": ("clustered", "ClusteredResult"),
    "exposure": ("exposure.result", "ExposureResult"),
    "latent": ("curve_result", "CurveResult"),
    "model": ("formula_result", "FormulaResult"),
    "screening": ("screening.result", "ScreeningResult"),
    "screening-curve": ("screening.result", "PrevalenceCurve"),
    "pointwise": ("pointwise", "PointwiseResult"),
}


def load(path: str | os.PathLike[str]) -> Any:
    """Open a file written by a result's `save`, on either PyMC stack.

    Returns
    -------
    Result
        Or the result of the topic that saved it, whole: with its data, its options and its seed.
    """
    tree, metadata = read_tree(path)
    if metadata.get("kind") not in _KINDS:
        raise InputError(
            f"{str(path)!r} holds a result of the kind {metadata.get('kind')!r}, which this "
            "version does not know. Upgrade pooled_bayes."
        )
    module, name = _KINDS[metadata["kind"]]
    kind = getattr(import_module(f"pooled_bayes.posterior.{module}"), name)
    result = kind._from_file(tree, metadata["options"])
    vars(result)["_versions"] = json.loads(tree.attrs["library_versions"])
    return result
