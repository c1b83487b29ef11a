"""The terms of `clustered.fit`: a curve, covariates and a random intercept, in pools of one."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pooled_bayes.clustered.data import ClusteredData
from pooled_bayes.clustered.heights import require_identified
from pooled_bayes.data.pooled import PooledData, as_pools
from pooled_bayes.data.pools import Pools
from pooled_bayes.errors import InputError
from pooled_bayes.model.curve import CurveSpecification
from pooled_bayes.model.terms.base import Context, Term
from pooled_bayes.model.terms.group_specific import GroupSpecific
from pooled_bayes.model.variables import column


class ClusteredSpecification(CurveSpecification):
    """`cluster_variance` is the place in φ of the effects' log variance."""

    def __init__(self, clusters: ClusteredData, **settings: Any) -> None:
        # Three rows for a quadratic, one for each variance, and one to spare.
        if clusters.n_rows < (needed := 6 + len(clusters.covariate_names)):
            raise InputError(
                f"The posterior needs at least {needed} rows here, and there are "
                f"{clusters.n_rows}. Use `clustered.smooth`, or collect more."
            )
        require_identified(clusters)
        self._clusters, rows = clusters, np.arange(clusters.n_rows)
        covariates = dict(zip(clusters.covariate_names, clusters.covariates.T, strict=True))
        alone = PooledData(
            clusters.x, rows, clusters.response, covariates=covariates, names=clusters.names
        )
        super().__init__(alone, **settings)
        self.cluster_variance = self.where[self.mean.terms[-1].name, "log_variance"]

    def pools_of(self, data: PooledData) -> Pools:
        pools = as_pools(data)
        labels = pd.Categorical(self._clusters.cluster_index)
        return replace(pools, table=pools.table.assign(cluster=labels))

    def further_terms(self, context: Context) -> list[Term]:
        return [GroupSpecific(column("cluster", context.table), context)]
