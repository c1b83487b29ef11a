"""The public names: those exported, the classes that they return, and the members of both."""

import inspect
from functools import cached_property
from importlib import import_module

import pooled_bayes as pb

RETURNED = (
    "api.draws.AnswerDraws",
    "smoothing.search.BandwidthChoice",
    "screening.designs.CheapestSize",
    "checks.parts.Check",
    "compat.clustered.result.ClusteredResult",
    "screening.designs.Design",
    "screening.goodness.GoodnessOfFit",
    "compat.pointwise.PointwiseResult",
    "compat.screening.result.PrevalenceCurve",
    "screening.joint.Regions",
    "screening.reporting.Report",
    "compat.screening.result.ScreeningResult",
    "data.studies.Study",
    "planning.cheapest.StudyPlan",
)
# Of these classes, only the members named are public.
ONLY = {"PositiveFamily": ("log_quantile",)}


def signature(function):
    """The call without its annotations, whose spelling depends on the installed libraries."""
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(plain))


def exported(name="pb", module=pb):
    """Each exported function and class, with the name that reaches it."""
    for member in sorted(module.__all__, key=str.lower):
        thing = getattr(module, member)
        if inspect.ismodule(thing):
            yield from exported(f"{name}.{member}", thing)
        elif not member.startswith("_"):
            yield f"{name}.{member}", thing


def returned():
    for path in RETURNED:
        module, _, name = path.rpartition(".")
        yield name, getattr(import_module(f"pooled_bayes.{module}"), name)


def members(thing):
    """A class's public methods, and its properties that have a docstring."""
    for name, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
        documented = isinstance(value, property | cached_property) and value.__doc__
        ours = is_method(value) and value.__module__.startswith("pooled_bayes")
        listed = name in ONLY.get(thing.__name__, (name,))
        if listed and not name.startswith("_") and (documented or ours):
            yield name, value


def is_method(value):
    return inspect.isfunction(value) or inspect.ismethod(value)


def public_names():
    for name, thing in (*exported(), *returned()):
        yield name, thing
        yield from ((f"{name}.{member}", value) for member, value in members(thing))
