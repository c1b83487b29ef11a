"""The estimators and criteria, written out slowly. Nothing here comes from the package."""

from math import factorial

import numpy as np

SHAPES = {
    "epanechnikov": lambda t: np.where(abs(t) <= 1, 1 - t**2, 0),
    "gaussian": lambda t: np.exp(-(t**2) / 2),
    "biweight": lambda t: np.where(abs(t) <= 1, (1 - t**2) ** 2, 0),
    "triangular": lambda t: np.where(abs(t) <= 1, 1 - abs(t), 0),
    "uniform": lambda t: np.where(abs(t) <= 1, 1.0, 0),
}


def least_squares(design, weight, response):
    root = np.sqrt(weight / (weight.max() or 1))
    beta, _, rank, _ = np.linalg.lstsq(root[:, None] * design, root * response, rcond=1e-8)
    return beta if rank == design.shape[1] else np.full(design.shape[1], np.nan)


def individual_fit(x, y, weight, point, h, kernel, degree, derivative=0):
    t = (x - point) / h
    beta = least_squares(np.vander(t, degree + 1, True), weight * SHAPES[kernel](t), y)
    return beta[derivative] * factorial(derivative) / h**derivative


def membership(data):
    return (data.pool_index == np.arange(data.n_pools)[:, None]).astype(float)


def survey_weight(data):
    return np.ones(data.n_people) if data.weight is None else data.weight


def pool_fit(data, method, point, h, kernel, degree, derivative=0, without=None):
    member, t = membership(data), (data.x - point) / h
    closeness = SHAPES[kernel](t)
    if method == "average":
        weight = (member * data.share) @ closeness
    else:
        weight = np.where(member > 0, closeness, 1).prod(axis=1)
    weight = weight * (member @ survey_weight(data)) / data.pool_size
    weight = np.where(np.arange(data.n_pools) == without, 0, weight)
    design = (member * data.share) @ np.vander(t, degree + 1, True)
    beta = least_squares(design, weight, data.pool_value)
    return beta[derivative] * factorial(derivative) / h**derivative


def pseudo_response(data):
    others = np.array([data.response[data.pool_index != j].mean() for j in data.pool_index])
    return (data.response - (1 - data.share) * others) / data.share


def estimate(data, method, point, h, kernel, degree, derivative=0):
    if method in ("average", "product"):
        return pool_fit(data, method, point, h, kernel, degree, derivative)
    y = pseudo_response(data)
    if method == "two-stage":
        first = np.array([individual_fit(data.x, y, 1, at, h, kernel, degree) for at in data.x])
        mates = (data.pool_index == data.pool_index[:, None]) & ~np.eye(data.n_people, dtype=bool)
        y = (data.response - mates @ (data.share * first)) / data.share
    return individual_fit(data.x, y, survey_weight(data), point, h, kernel, degree, derivative)


def criterion(data, method, h, kernel, degree, counted=None):
    people = list(zip(data.x, data.pool_index, strict=True))
    weight = survey_weight(data)
    counted = np.ones(data.n_people, dtype=bool) if counted is None else counted
    if method == "marginal":
        y = pseudo_response(data)
        error = y - [
            individual_fit(data.x, y, weight * (data.pool_index != j), at, h, kernel, degree)
            for at, j in people
        ]
    else:
        fits = [pool_fit(data, method, at, h, kernel, degree, without=j) for at, j in people]
        error = data.response - np.bincount(data.pool_index, data.share * fits)[data.pool_index]
        counted = ~np.isin(data.pool_index, data.pool_index[~counted])
    return np.average(error[counted] ** 2, weights=weight[counted])
