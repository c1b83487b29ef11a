"""One curve with groups and covariates: the terms behind `fit`, `smooth` and `Blocks`."""

from dataclasses import asdict
from typing import Any

import pandas as pd

from pooled_bayes.data.dates import IN_DAYS, from_days
from pooled_bayes.data.pooled import PooledData, as_pools, check_pooled
from pooled_bayes.data.pools import COVARIATE, Pools
from pooled_bayes.errors import InputError
from pooled_bayes.estimators.latent.pure import best_bandwidth
from pooled_bayes.model.families.base import Continuous
from pooled_bayes.model.families.registry import FAMILIES
from pooled_bayes.model.formulas.building import dispersion_linear
from pooled_bayes.model.priors import Priors, check_priors, stored_priors
from pooled_bayes.model.specification import Specification, context_of
from pooled_bayes.model.terms.base import Context, Term
from pooled_bayes.model.terms.dispersion import Exchangeable, RandomWalk
from pooled_bayes.model.terms.factor_smooth import GroupCurves
from pooled_bayes.model.terms.linear import Linear
from pooled_bayes.model.terms.smooth import Smooth
from pooled_bayes.model.variables import column
from pooled_bayes.smoothing.basis import Basis, default_basis
from pooled_bayes.smoothing.kernels import check_kernel
from pooled_bayes.validation import check_choice, check_integer, check_positive


class CurveSpecification(Specification):
    """`settings` rebuilds it from `data`. Its mean's terms are the linear one and `curve`."""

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
        merge_rows: bool = True,
    ) -> None:
        self.data = data = check_pooled(data)
        pools = self.pools_of(data)
        continuous = [name for name, kind in FAMILIES.items() if isinstance(kind, Continuous)]
        chosen = FAMILIES[check_choice("family", family, continuous)]
        priors = check_priors(priors, chosen.priors)
        degree = 2 if degree is None else check_integer("degree", degree, 0, 3)
        check_kernel(kernel)
        automatic = isinstance(bandwidth, str) and bandwidth == "auto"
        width = None if automatic else check_positive("bandwidth", bandwidth)

        def build(basis: Basis) -> None:
            self.basis, context, table = basis, context_of(pools, priors), pools.table
            x = column("x", table, data.names["x"])
            names = [name for name in map(str, table) if name.startswith(COVARIATE)]
            covariates = [(column(name, table, name.removeprefix(COVARIATE)),) for name in names]
            linear = Linear(
                covariates,
                context,
                intercept_sd=priors.polynomial_sd,
                effect_sd=priors.covariate_sd,
            )
            dispersion: list[Term] = [dispersion_linear([], context)]
            dispersion += [RandomWalk(x, context)] if adaptive else []
            if data.group is None:
                self.curve = Smooth("curve", x, basis, context, adaptive=bool(adaptive))
            else:
                by = column("group", table, data.names["group"])
                self.curve = GroupCurves("curve", x, basis, context, by=by, adaptive=bool(adaptive))
                dispersion.append(Exchangeable(by, context))
            reading = {"assay_sd": assay_sd, "assay_cv": assay_cv}
            Specification.__init__(
                self,
                pools,
                chosen,
                priors,
                [linear, self.curve, *self.further_terms(context)],
                dispersion,
                (),
                merge_rows,
                **reading,
            )

        build(default_basis(data.x, degree, kernel, width))
        self.n_curves = self.curve.width // self.basis.size
        needed = degree + 1 + self.linear.width + self.n_curves
        if data.n_pools < needed:
            raise InputError(
                f"The latent model of degree {degree} needs at least {needed} pools here, and "
                f"there are {data.n_pools}. Lower `degree`, or measure more pools."
            )
        if self.linear.width > 1:
            self.require_identified()
        if automatic and not adaptive:
            width = best_bandwidth(
                data, self.observation.working_values, self.powers, degree, kernel
            )
            build(default_basis(data.x, degree, kernel, width))
        self.settings = {
            "family": family,
            "degree": degree,
            "kernel": kernel,
            "bandwidth": self.basis.bandwidth,
            "adaptive": bool(adaptive),
            "assay_sd": None if assay_sd is None else float(assay_sd),
            "assay_cv": None if assay_cv is None else float(assay_cv),
            "priors": asdict(priors),
        }

    def axis_name(self, column: str) -> str:
        return self.data.names.get(column, column.removeprefix(COVARIATE))

    def shown_name(self, column: str) -> str:
        return self.axis_name(column).removesuffix(IN_DAYS)

    @property
    def columns_as_given(self) -> pd.DataFrame:
        table, dated = self.pools.table, self.data.names["x"].endswith(IN_DAYS)
        return table.assign(x=from_days(self.data.x)) if dated else table

    def pools_of(self, data: PooledData) -> Pools:
        """The study, with any columns that `further_terms` need."""
        return as_pools(data)

    def further_terms(self, context: Context) -> list[Term]:
        """What a subclass adds to the mean."""
        return []

    @classmethod
    def restored(cls, data: PooledData, settings: dict[str, Any]) -> "CurveSpecification":
        return cls(data, **{**settings, "priors": stored_priors(settings["priors"])})
