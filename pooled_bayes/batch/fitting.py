"""`fit_batch`: one fit for each of many analytes, anywhere, with results kept as they arrive."""

import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from pooled_bayes._types import Seed
from pooled_bayes.answers.standardising import Population
from pooled_bayes.api.model import Model
from pooled_bayes.api.result import Result
from pooled_bayes.batch.analytes import stated_models
from pooled_bayes.batch.resuming import Store, Study, fingerprint, full_options, require_known
from pooled_bayes.collecting import collected_warnings
from pooled_bayes.compat.fitting import fit
from pooled_bayes.data.pooled import check_pooled
from pooled_bayes.data.sources import Source
from pooled_bayes.errors import InputError, counted, listing, warn
from pooled_bayes.inference.options import stream
from pooled_bayes.parallel import check_executor, running
from pooled_bayes.progress import progress_bar
from pooled_bayes.report import overview, writing
from pooled_bayes.report.choices import Choices
from pooled_bayes.report.subject import Subject
from pooled_bayes.validation import make_rng


@dataclass(frozen=True, eq=False, repr=False)
class Batch(Mapping[str, Result]):
    """The results of `fit_batch` by analyte, as a mapping. An analyte that failed is not in it.

    Attributes
    ----------
    failures : dict
        Why each of those failed.
    summary : DataFrame
        Every `analyte`, with its `status` ("fitted", "resumed" or "failed") and a `message`: its
        error, or its warnings.
    """

    _results: Mapping[str, Result]
    _status: Mapping[str, str]
    failures: Mapping[str, str]
    _from_reading: Mapping[str, list[str]] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Result:
        if name in self.failures:
            raise KeyError(f"{name} failed: {self.failures[name]}")
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._status if name in self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def summary(self) -> pd.DataFrame:
        messages = {
            name: " ".join([*_warnings_of(result), *self._from_reading.get(name, ())])
            for name, result in self.items()
        }
        messages |= self.failures
        rows = [(name, status, messages[name]) for name, status in self._status.items()]
        return pd.DataFrame(rows, columns=["analyte", "status", "message"])

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        by: str | Sequence[str] | None = None,
        bins: Mapping[str, ArrayLike] | None = None,
        statistics: Sequence[str] | None = None,
        log: bool | None = None,
        tables: Sequence[Any] | None = None,
        contrasts: Sequence[Any] | None = None,
        population: Any = None,
        population_weight: str | None = None,
        threshold: float | None = None,
    ) -> Path:
        """Write one page or workbook: an overview of all analytes, and then each one in brief.

        It takes the arguments of `Result.report`, and returns the path. By default an analyte's
        table has only means, and it has no figures; its own `report` has all.
        """
        choices = Choices(
            title=title,
            by=by,
            bins=bins,
            statistics=statistics,
            log=log,
            tables=tables,
            contrasts=contrasts,
            population=Population(population, population_weight),
            threshold=threshold,
        )
        return writing.write(path, lambda: overview.compose(self._subjects(), choices))

    def _subjects(self) -> dict[str, Subject | str]:
        """Each analyte's fit, or why it has none."""
        return {n: self.failures.get(n) or self._results[n]._subject() for n in self._status}

    def __repr__(self) -> str:
        summary, width = self.summary, max(map(len, self._status))
        tally = ", ".join(f"{n} {status}" for status, n in summary["status"].value_counts().items())
        lines = [f"  {name:<{width}}  {status:<7}  {text}" for name, status, text in summary.values]
        return "\n".join(
            [f"Batch of {counted(len(summary), 'analyte')}: {tally}", *map(str.rstrip, lines)]
        )


def fit_batch(
    studies: Mapping[str, Study | Callable[[], Study] | Sequence[str]] | Iterable[str],
    *,
    formula: str | None = None,
    data: Source | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Batch:
    """Fit many analytes with the same options. One that fails is reported, and the others go on.

    Parameters
    ----------
    studies : list of str, or mapping
        With `formula`, the analytes' columns in `data`. A sum is written ``"dde + ddt"``, or named,
        as in ``{"total": ["dde", "ddt"], "pcb153": "pcb153"}``. Otherwise each analyte's name and
        its `Model` or `PooledData`, or a function without arguments that makes them. An error in
        that function then fails its analyte alone.
    formula : str, optional
        Such as ``"~ s(age, by=sex) + race"``, or ``"{}_lipid ~ s(age)"``, where {} is the analyte.
    data : DataFrame, path or open file, optional
        The table for `formula`.
    out : path, optional
        A folder in which each result is saved as it arrives, as ``NAME/posterior.nc``. The same
        call later reuses those whose data, options, seed and package version are the same.
    overwrite : bool
        Replace the saved results that differ. By default they are refused, before any fit.
        Until its new fit is saved, an analyte's old files end in ``.stale``.
    seed : int or Generator, optional
        Each analyte's seed comes from this and its name, so its draws depend neither on the
        executor nor on the other analytes. It is in the result's ``options["seed"]``.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to fit. Its workers need no access to `out` or to the data's files.
    progress : bool, optional
        Show a progress bar. By default, only on a terminal or in a notebook.
    **options
        For `PooledData`, arguments of `fit`. For a model, those of `Model.fit`, where `inference`
        is "laplace" by default and a failed check gives a warning. With `formula`, those of `Model`
        too, with {} for the analyte, as in ``below_limit="{}_below_lod"``.

    Examples
    --------
    >>> import pooled_bayes as pb
    >>> studies = {name: pb.simulate(name, seed=1).data for name in ("D1", "D2")}
    >>> fit_batch(studies, inference="closed-form", seed=1)
    Batch of 2 analytes: 2 fitted
      D1  fitted
      D2  fitted
    """
    if formula is not None or data is not None:
        studies, options = stated_models(studies, formula, data, options)
    studies = _checked(studies)
    check_executor(executor)
    require_known(options)
    entropy = None if seed is None else int(make_rng(seed).integers(2**63))
    store = None if out is None else Store(out, list(studies))
    results: dict[str, Result] = {}
    failures: dict[str, str] = {}
    calls: dict[str, Callable[[], Result]] = {}
    stale, from_reading = [], {}
    for name, study in studies.items():
        try:
            with collected_warnings() as notes:
                made = study() if callable(study) else study
                made = made if isinstance(made, Model) else check_pooled(made)
        except Exception as error:
            failures[name] = _explain(error)
            continue
        _pass_on(name, notes)
        from_reading[name] = notes
        own = None if entropy is None else int(stream(entropy, name).integers(2**32))
        settings = full_options(made, options)
        key = fingerprint(made, settings | {"seed": own})
        if store and (saved := store.matching(name, key)):
            results[name] = saved
            continue
        if store and store.path(name).exists():
            stale.append(name)
        # A seed chosen here is the same for a worker that has to start the analyte again.
        own = secrets.randbits(32) if own is None else own
        calls[name] = partial(_fit_one, made, settings | {"seed": own}, key)
    if stale and not overwrite:
        raise InputError(
            f"{str(out)!r} holds results for {listing(stale)} that did not come from these data "
            "and options. Set `overwrite` to replace them, or choose another `out`."
        )

    if store and overwrite:
        for name in [*calls, *failures]:
            store.set_aside(name)
    elif store:
        for name in failures:
            if store.path(name).exists():
                failures[name] += (
                    f" {str(store.path(name).parent)!r} holds an earlier run's result."
                )

    names = list(calls)
    with (
        running(list(calls.values()), executor) as ended,
        progress_bar("Fitting analytes", len(names), progress) as count,
    ):
        for number, outcome in ended:
            name = names[number]
            try:
                results[name] = outcome()
            except Exception as error:  # the executor's own too, such as a worker out of memory
                failures[name] = _explain(error)
            if store and name in results:
                store.save(name, results[name])
            count(1)

    status = dict.fromkeys(studies, "resumed") | dict.fromkeys(calls, "fitted")
    batch = Batch(results, status | dict.fromkeys(failures, "failed"), failures, from_reading)
    for name, result in batch.items():
        _pass_on(name, _warnings_of(result))
    for name, reason in failures.items():
        warn(f"{name} failed: {reason}")
    return batch


def _checked(studies: Any) -> Mapping[str, Any]:
    named = isinstance(studies, Mapping) and all(isinstance(n, str) and n for n in studies)
    if not (named and studies):
        raise InputError(
            "`studies` must map the name of each analyte to its data, as in "
            f'{{"pcb153": data}}, or list columns for a `formula`; got {studies!r:.80}.'
        )
    return dict(studies)


def _fit_one(study: Study, options: dict[str, Any], key: str) -> Result:
    """Fit, and keep the warnings with the result, since nobody sees a worker's."""
    with collected_warnings() as notes:
        failed = []
        if isinstance(study, Model):
            result = study.fit(**options, progress=False)
            failed = [part.name.lower() for part in result.check().parts if part.passed is False]
        else:
            result = fit(study, **options, progress=False)
    batch = {"key": key, "warnings": notes, "failed_checks": failed}
    return result._with_options(batch=batch)


def _warnings_of(result: Result) -> list[str]:
    batch = result.options["batch"]
    failed = ", ".join(batch.get("failed_checks", []))
    return [f"The check FAILED ({failed})."] * bool(failed) + batch["warnings"]


def _pass_on(name: str, notes: list[str]) -> None:
    for note in notes:
        warn(f"{name}: {note}")


def _explain(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
