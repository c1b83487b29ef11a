"""A study and the choices that define its latent model, checked before anything is sampled."""

from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from pooled_bayes._types import Floats
from pooled_bayes.data.pooled import PooledData, check_pooled
from pooled_bayes.errors import InputError
from pooled_bayes.estimators.latent.evidence import Evidence
from pooled_bayes.estimators.latent.model import LatentModel, Units, default_basis
from pooled_bayes.estimators.latent.pure import best_bandwidth
from pooled_bayes.estimators.latent.survey import likelihood_weights
from pooled_bayes.model.priors import Priors, check_priors
from pooled_bayes.posterior.assay import Assay
from pooled_bayes.posterior.families import FAMILIES
from pooled_bayes.smoothing.kernels import check_kernel
from pooled_bayes.validation import check_choice, check_integer, check_positive


class Specification:
    """The family, the assay, the basis and the priors. `settings` rebuilds it from the data."""

    def __init__(
        self,
        data: PooledData,
        *,
        family: str = "normal",
        degree: int | None = None,
        kernel: str = "epanechnikov",
        bandwidth: float | str = "auto",
        adaptive: bool = True,
        assay_sd: float | None = None,
        assay_cv: float | None = None,
        priors: Priors | None = None,
    ) -> None:
        self.data = check_pooled(data)
        self.family = FAMILIES[check_choice("family", family, FAMILIES)]
        self.family.check(data)
        if np.sum(~data.pool_below_limit) < 3 <= data.n_pools:
            raise InputError(
                f"{data.pool_below_limit.sum():,} of the {data.n_pools:,} pools are below the "
                "limit, which leaves too few values for a curve. Check that `below_limit` is 1 for "
                "pools below the limit, and not for detected ones."
            )
        self.priors, self.adaptive = check_priors(priors, Priors()), bool(adaptive)
        self.assay = Assay.of(data, self.family, assay_sd, assay_cv)
        self.units = Units.of(data, self.family.link(data.pool_value))
        self.values = self.units.standardise(self.family.link(data.pool_value))

        degree = 2 if degree is None else check_integer("degree", degree, 0, 3)
        check_kernel(kernel)
        automatic = isinstance(bandwidth, str) and bandwidth == "auto"
        width = None if automatic else check_positive("bandwidth", bandwidth)
        if automatic and not adaptive:
            width = best_bandwidth(data, self.values, self.weights, degree, kernel)
        self.basis = default_basis(data.x, degree, kernel, width)
        self.settings: dict[str, Any] = {
            "family": family,
            "degree": degree,
            "kernel": kernel,
            "bandwidth": self.basis.bandwidth,
            "adaptive": self.adaptive,
            "assay_sd": None if assay_sd is None else float(assay_sd),
            "assay_cv": None if assay_cv is None else float(assay_cv),
            "priors": asdict(self.priors),
        }

    @classmethod
    def restored(cls, data: PooledData, settings: dict[str, Any]) -> "Specification":
        return cls(data, **{**settings, "priors": Priors(**settings["priors"])})

    @cached_property
    def weights(self) -> Floats:
        return likelihood_weights(self.data, self.values)

    @cached_property
    def model(self) -> LatentModel:
        return LatentModel(
            self.data, self.basis, self.priors, adaptive=self.adaptive, weights=self.weights
        )

    @property
    def not_gaussian(self) -> str | None:
        """What keeps the model from having a closed form, if anything does."""
        obstacles = {
            f"the {self.family.name} family": not self.family.linear,
            "pools below a detection limit": self.data.pool_below_limit.any(),
            "`assay_cv`": self.assay.cv is not None,
            "an assay error learnt from replicates": self.assay.learnt is not None,
        }
        return next((name for name, present in obstacles.items() if present), None)

    def evidence(self) -> Evidence:
        """The closed form, for a model that has one."""
        sd2 = self.assay.squared()[0]
        noise = 0.0 if sd2 is None else sd2 / self.units.scale**2
        return Evidence(self.model, self.values, noise=noise)
