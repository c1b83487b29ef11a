"""Warn of data that leave a part of a model's curves resting on next to nothing."""

from pooled_bayes.data.dates import IN_DAYS
from pooled_bayes.data.gaps import warn_of_gaps
from pooled_bayes.data.suspicions import warn_of_strays
from pooled_bayes.model.specification import Specification


def warn_of_strays_in(spec: Specification) -> None:
    """Warn of a few far values along any smooth, and of any far date."""
    curved = [
        v
        for t in spec.mean.terms[1:]
        if not (t.period or t.grouping)
        for v in t.variables
        if v is not t.slope_of
    ]
    dated = [variable for variable in spec.mean.variables if variable.dated]
    for variable in {v.key: v for v in (*curved, *dated) if v.levels is None}.values():
        warn_of_strays(variable.name + IN_DAYS * variable.dated, variable(spec.pools.table))


def warn_of_gaps_in(spec: Specification) -> None:
    """Warn of long gaps along any smooth, unless pools give estimates that a plot shows beside
    it."""
    if spec.observation.direct_estimates is not None:
        return
    terms = spec.mean.terms
    seasonal = any(term.period for term in terms)
    for x in {term.along.name: term.along for term in terms if term.along}.values():
        name = x.name + IN_DAYS * bool(x.expression.column and x.dated)
        warn_of_gaps(x(spec.pools.table), name, spec.period_of(x.columns[0]), seasonal=seasonal)
