"""A call that worked in a release works now. Add lines to released.txt, and never change one."""

import ast
import runpy
from pathlib import Path

import pytest

RELEASED = Path(__file__).with_name("released.txt").read_text(encoding="utf-8").splitlines()
REFERENCE = runpy.run_path(str(Path(__file__).with_name("public.py")))
PUBLIC = dict(REFERENCE["public_names"]())
# A fit with a pooled exposure was of a class that no program could name, and is now a `Result`.
MERGED = ("ExposureResult", "pb.Result")


def parameters(call):
    """The positional parameters in order, and the keyword-only ones, each with its default."""
    found = ast.parse(f"def call{call}: ...").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults
    pairs = zip(found.args + found.kwonlyargs, defaults + found.kw_defaults, strict=True)
    named = [(argument.arg, default and ast.unparse(default)) for argument, default in pairs]
    return named[: len(found.args)], named[len(found.args) :]


def still_works(then, now):
    (ordered, keywords), (new_ordered, new_keywords) = parameters(then), parameters(now)
    old, new = {*ordered, *keywords}, {*new_ordered, *new_keywords}
    kept = new_ordered[: len(ordered)] == ordered and old <= new
    return kept and all(default is not None for _, default in new - old)


def test_every_released_call_still_works():
    broken = []
    for line in RELEASED:
        name, bracket, rest = line.replace(*MERGED).partition("(")
        if name not in PUBLIC or (
            bracket and not still_works(bracket + rest, REFERENCE["signature"](PUBLIC[name]))
        ):
            broken.append(line)

    assert not broken


@pytest.mark.parametrize(
    ("now", "works"),
    [
        ("(a, b=1, d=0, *, c=2, e=3)", True),
        ("(a, b=1, c=2)", True),
        ("(a, *, b=1, c=2)", False),
        ("(a, b=5, *, c=2)", False),
        ("(a, b=1, *, c=2, e)", False),
        ("(a, b=1)", False),
    ],
)
def test_a_break_is_told_from_an_addition(now, works):
    assert still_works("(a, b=1, *, c=2)", now) is works
