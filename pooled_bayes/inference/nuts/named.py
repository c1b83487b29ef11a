"""The priors of one specification as named variables of the PyMC model in context."""

from itertools import groupby
from typing import Any

import numpy as np

from pooled_bayes.inference.laplace.mode import Mode
from pooled_bayes.inference.nuts.centred import coefficients_variable
from pooled_bayes.inference.nuts.operations import pm, pt
from pooled_bayes.model.hierarchy import MOST_SMOOTHING, Block
from pooled_bayes.model.names import NamedBlock, hyperparameter_names, named_blocks, sd_name
from pooled_bayes.model.observation.base import Values
from pooled_bayes.model.specification import DISPERSION, Specification
from pooled_bayes.model.terms.group_specific import GroupSpecific


class NamedUnknowns:
    """What the likelihood takes is read through the variables that users know, so that `pymc.do` on
    any of them takes effect. Every name and dim starts with `prefix`.

    Attributes
    ----------
    coefficients : tensor
        The mean's, on the link scale.
    values : dict
        The likelihood's scalar parameters. `drawn` has them as their priors are stated.
    """

    def __init__(self, mode: Mode, prefix: str = "") -> None:
        self._mode, self._prefix, self._model = mode, prefix, pm.modelcontext(None)
        self.spec: Specification = mode.evidence.spec
        names = hyperparameter_names(self.spec)
        self._hyper = {key: self._hyperparameter(key, name) for key, name in names.items()}
        self.drawn = {name: self._hyper[name][0] for name in self.spec.observation.parameters}
        self.coefficients = self._coefficients()
        self._typical = self._typical_dispersion() if self.spec.dispersion else {}
        self.values = self._scalar_parameters()

    def log_dispersion(self, design: Any) -> Any:
        """That of each row of the dispersion's design."""
        centred = design - self.spec.average_dispersion_row
        return self._typical["log_dispersion"] + pt.dot(centred, self._departure())

    def _named(self, name: str, value: Any, **options: Any) -> Any:
        return pm.Deterministic(self._prefix + name, value, **options)

    def _dim(self, name: str, labels: Any) -> str:
        self._model.add_coord(self._prefix + name, labels)
        return self._prefix + name

    def _hyperparameter(self, key: Any, name: str) -> Any:
        prior, name = self.spec.hyperpriors[key], self._prefix + name
        covariance = np.linalg.inv(prior.precision)
        if prior.mean.size == 1:
            return pm.Normal(name, prior.mean[0], np.sqrt(covariance[0, 0]))[None]
        if np.count_nonzero(prior.precision) > prior.mean.size:
            return pm.MvNormal(name, prior.mean, covariance)
        return pm.Normal(name, prior.mean, np.sqrt(covariance.diagonal()))

    def _precision(self, block: Block) -> Any:
        """`block.precision` on tensors."""
        penalty, logs = block.penalty, block.penalty.offset + np.zeros(len(block.design))
        for key, value in self._hyper.items():
            if (design := block.design[:, self.spec.where[key]]).any():
                logs = logs + pt.dot(design, value)
        flat = pt.dot(1 / (pt.exp(-logs) + 1 / MOST_SMOOTHING), penalty.parts.toarray())
        return flat if penalty.diagonal else flat.reshape((penalty.size, penalty.size))

    def _free_coefficients(self, named: NamedBlock) -> Any:
        term, scale = named.block.term, self.spec.units.scale
        dim = named.level_dim and self._dim(named.level_dim, named.levels)
        if isinstance(term, GroupSpecific):
            standard_sd = term.sd(self._hyper[term.name, "log_variance"][0], pt)
            sd = self._named(sd_name(term), scale * standard_sd)
            precision = (scale / sd) ** 2 * np.ones(term.width)
        else:
            precision = self._precision(named.block)
        name = self._prefix + named.name
        return coefficients_variable(name, self._mode, named.block, precision, dim).ravel()

    def _coefficients(self) -> Any:
        spec, parts = self.spec, []
        for term, blocks in groupby(named_blocks(spec), lambda named: named.block.term):
            free = pt.concatenate([self._free_coefficients(named) for named in blocks])
            own = free if term.transform is None else pt.dot(term.transform, free)
            if term is spec.linear:
                own += spec.mean.prior_mean[: term.width]
                own = self._named("coefficient", own, dims=self._dim("term", spec.linear.names))
            parts.append(own)
        return pt.concatenate(parts)

    def _departure(self) -> Any:
        assert self.spec.dispersion is not None
        return pt.dot(self.spec.dispersion.transform.toarray(), self._hyper[DISPERSION])

    def _typical_dispersion(self) -> Values:
        """The people's average log dispersion, by way of a variable such as "sigma"."""
        spec, kind = self.spec, self.spec.family.dispersion
        assert spec.dispersion is not None
        average = pt.dot(spec.average_dispersion_row, self._departure())
        named = self._named(kind.name, kind.reported(pt, spec.dispersion.units.center + average))
        return {"log_dispersion": kind.from_reported(pt, named)}

    def _scalar_parameters(self) -> Values:
        observation = self.spec.observation
        reported = {
            name: value if name in self.drawn else self._named(name, value)
            for name, value in observation.reported(pt, {**self.drawn, **self._typical}).items()
        }
        return observation.from_reported(pt, {**reported, **self._typical})
