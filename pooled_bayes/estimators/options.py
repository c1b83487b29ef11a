"""Checks of the options and the data that the closed-form estimators share."""

from collections.abc import Collection

from pooled_bayes.data.pooled import PooledData, check_pooled
from pooled_bayes.errors import InputError, counted, warn
from pooled_bayes.estimators.kernel_fit import KERNEL_METHODS, KernelEstimator, Pools
from pooled_bayes.smoothing.kernels import check_kernel
from pooled_bayes.validation import check_choice, check_integer, check_positive

METHODS = (*KERNEL_METHODS, "latent")
INTERVALS = ("bias-aware", "plain")
RECOMMENDED = {"random": "marginal", "homogeneous": "average", "mixed": "latent"}
# From this mean size on, few pools that were not formed by x lie wholly inside any useful window.
_LARGE_POOL = 2.5


def check_method(data: PooledData, method: str, choices: Collection[str] = METHODS) -> str:
    """Resolve "auto" by the design, and warn of whatever the method cannot do with these data."""
    check_pooled(data)
    if check_choice("method", method, ("auto", *choices)) == "auto":
        method = RECOMMENDED[data.design]
        if method not in choices:
            raise InputError(
                f"These pools are {data.design}, which calls for the {method} method, and that has "
                "no kernel weights to use here. Use `smooth` or `fit`, or name another `method`."
            )
    elif flaw := design_flaw(data, method):
        warn(f'{flaw} Use method="{RECOMMENDED[data.design]}", or `fit`.')
    if n_censored := int(data.pool_below_limit.sum()):
        warn(
            f"The detection limit is taken as the value of {counted(n_censored, 'pool')} below it, "
            "so the curve is too high there. `fit` treats such pools as censored."
        )
    if n_censored := int(data.pool_above_limit.sum()):
        warn(
            f"The upper limit is taken as the value of {counted(n_censored, 'pool')} above it, so "
            "the curve is too low there. `fit` treats such pools as censored."
        )
    ignored = [name for name in ("covariates", "group") if getattr(data, name) is not None]
    if ignored:
        warn(
            f"This estimator draws one curve for all and ignores `{'` and `'.join(ignored)}`. "
            "Use `fit` to allow for them."
        )
    return method


def design_flaw(data: PooledData, method: str) -> str | None:
    """Why the method should not be trusted on these pools, if it should not."""
    if method == "latent" or data.n_people == data.n_pools:
        return None
    if method == "average" and data.design != "homogeneous":
        return (
            f"The average-weighted estimator is inconsistent for {data.design} pools: its bias "
            "does not shrink with more data."
        )
    if method == "product":
        size = data.n_people / data.n_pools
        if data.design != "homogeneous" and size >= _LARGE_POOL:
            return (
                f"The product-weighted estimator is unreliable for {data.design} pools of about "
                f"{size:.0f}: few lie wholly inside a window, so it is noisy or oversmoothed and "
                "its intervals may not cover."
            )
    elif method != "average" and data.design != "random":
        return (
            f"The {method} estimator assumes random pools, and is biased for these "
            f"{data.design} ones."
        )
    return None


def check_degree(method: str, degree: int | None, derivative: int) -> tuple[int, int]:
    """The degree and the derivative. The default degree rises to the derivative if it must."""
    derivative = check_integer("derivative", derivative, 0, 3)
    if degree is None:
        degree = 0 if method == "corrected" else max(2 if method == "latent" else 1, derivative)
    degree = check_integer("degree", degree, 0, 3)
    if method == "corrected" and (degree or derivative):
        raise InputError(
            f"The corrected estimator is a local constant; got degree={degree} and "
            f'derivative={derivative}. Leave both out, or use method="marginal".'
        )
    if derivative > degree:
        raise InputError(
            f"A polynomial of degree={degree} has no derivative={derivative}. "
            f"Set `degree` to at least {derivative}."
        )
    return degree, derivative


def check_bandwidth(bandwidth: object) -> float | None:
    """A positive number, or None for "auto"."""
    if isinstance(bandwidth, str):
        if bandwidth == "auto":
            return None
        raise InputError(f'`bandwidth` must be "auto" or one positive number; got {bandwidth!r}.')
    return check_positive("bandwidth", bandwidth)


def make_estimator(
    data: PooledData, method: str, degree: int | None, kernel: str, derivative: int = 0
) -> KernelEstimator:
    """The estimator for a method that `check_method` has passed."""
    shape = check_kernel(kernel)
    return KernelEstimator(Pools.of(data), method, shape, *check_degree(method, degree, derivative))
