"""What the latent and the pointwise posteriors of a pooled study share."""

from typing import Any

import xarray as xr

from pooled_bayes.data.pooled import PooledData, describe_pools
from pooled_bayes.data.stored import data_from_dataset, data_to_dataset
from pooled_bayes.errors import counted
from pooled_bayes.posterior.base import CurvePosterior
from pooled_bayes.results.bands import name_attrs


class PooledPosterior(CurvePosterior):
    """A curve from `PooledData`. `options["model"]` holds the kernel, degree and bandwidth."""

    _data_group = "pooled_data"
    data: PooledData

    def _stored_data(self) -> xr.Dataset:
        return data_to_dataset(self.data)

    @classmethod
    def _restored_data(cls, stored: xr.Dataset) -> PooledData:
        return data_from_dataset(stored)

    def _attrs(self) -> dict[str, Any]:
        model = self.options["model"]
        return {
            "method": self.options["method"],
            "inference": self.options["inference"],
            **{name: model.get(name) for name in ("family", "bandwidth", "degree", "kernel")},
            "design": self.data.design,
            "n_pools_dropped": self.data.n_pools_dropped,
            **name_attrs(self.data.names),
        }

    def _describe(self) -> list[str]:
        data = self.data
        notes = {
            f"{counted(data.n_pools_dropped, 'pool')} left out": data.n_pools_dropped,
            f"{data.pool_below_limit.sum():,} below the limit": data.pool_below_limit.any(),
            f"{data.pool_above_limit.sum():,} above the limit": data.pool_above_limit.any(),
            "survey-weighted": data.weight is not None,
        }
        pools = "; ".join([describe_pools(data), *(note for note, true in notes.items() if true)])
        return [f"Posterior mean of {data.names['response']} by {data.names['x']}", pools]
