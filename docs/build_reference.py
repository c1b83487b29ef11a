"""Write docs/reference.md from the docstrings of the public names.

python docs/build_reference.py
"""

import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path

import pooled_bayes as pb

PAGE = Path(__file__).with_name("reference.md")
INTRODUCTION = """# API reference

These are all the public names; anything else may change. `docs/build_reference.py` writes this page
from the docstrings, which `help()` shows with examples.
"""
RETURNED_INTRODUCTION = """# Returned objects

The functions above return these. Their attributes and methods are public; their modules and
constructors are not.
"""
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


def markdown(docstring):
    """Turn a NumPy docstring's sections into lists, and leave out its examples."""
    text, *sections = re.split(r"\n+(\w[\w ]*)\n-{3,}\n", docstring)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            continue
        if title in ("Parameters", "Attributes", "Returns"):
            entries = [entry.partition("\n") for entry in re.split(r"\n(?=\S)", body)]
            body = "\n".join(
                f"- `{head}` {' '.join(rest.split())}".rstrip() for head, _, rest in entries
            )
        text += f"\n\n*{title}*\n\n{body}"
    text = re.sub(r"\.\. (\[\d\])", r"\1", text)
    return re.sub(r":doi:`([^`]+)`", r"doi:\1", re.sub(r"(\[\d\])_", r"\1", text))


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


def is_called(name, thing):
    """Whether users call it. A result's class is exported only for type checks."""
    if not inspect.isclass(thing):
        return callable(thing)
    own = name.startswith("pb.") and not issubclass(thing, Exception)
    return own and not any(p.startswith("_") for p in inspect.signature(thing).parameters)


def public_names():
    for name, thing in (*exported(), *returned()):
        yield name, thing
        yield from ((f"{name}.{member}", value) for member, value in members(thing))


def entry(name, thing):
    call = f"```text\n{name}{signature(thing)}\n```\n\n" if is_called(name, thing) else ""
    yield f"## {name}\n\n{call}{markdown(inspect.getdoc(thing))}\n"
    for member, value in members(thing):
        title = f"{member}{signature(value)}" if is_method(value) else member
        text = inspect.getdoc(value) if is_method(value) else inspect.cleandoc(value.__doc__)
        yield f"### `{thing.__name__}.{title}`\n\n{markdown(text)}\n"


def reference():
    parts = [INTRODUCTION, *(text for named in exported() for text in entry(*named))]
    parts += [RETURNED_INTRODUCTION, *(text for named in returned() for text in entry(*named))]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
