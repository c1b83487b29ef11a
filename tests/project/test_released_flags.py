"""A command line that worked in a release works now.

Add lines to released_flags.txt, and never change one. Running this file prints those to add.
"""

import inspect
import typing
from pathlib import Path

import pytest
import typer

from pooled_bayes.cli.main import app

RELEASED = Path(__file__).with_name("released_flags.txt")
TAKES = {"bool": "switch", "int": "integer", "float": "number"}


def described():
    """A line for each flag and argument: command, name, what it takes, and its default."""
    root = typer.main.get_group(app)
    functions = {each.callback.__name__: each.callback for each in app.registered_commands}
    functions["pooled-bayes"] = app.registered_callback.callback
    for name, command in {"pooled-bayes": root, **root.commands}.items():
        arguments = [given.name for given in command.params if given.opts[0][0] != "-"]
        for option, parameter in inspect.signature(functions[name]).parameters.items():
            if parameter.annotation is typer.Context:
                continue
            (given,) = (given for given in command.params if given.name == option)
            kind = str(typing.get_args(parameter.annotation)[0])
            takes = next((word for key, word in TAKES.items() if key in kind), "text")
            takes += "..." * ("list" in kind)
            default = (
                "required" if parameter.default is parameter.empty else repr(parameter.default)
            )
            flags = [*given.opts, *getattr(given, "secondary_opts", ())]
            for flag in [f"#{arguments.index(option) + 1}"] if option in arguments else flags:
                yield f"{name} {flag} {takes} {default}"


def broken(released, current):
    """The released lines that no longer hold, and the new flags that an old call would lack."""

    def parsed(lines):
        return {tuple(words[:2]): words[2:] for words in (line.split(" ", 3) for line in lines)}

    def holds(then, now):
        return now[0] in (then[0], f"{then[0]}...") and then[1] in (now[1], "required")

    old, new = parsed(released), parsed(current)
    commands = {command for command, _ in old}
    changed = [key for key in old if key not in new or not holds(old[key], new[key])]
    demanded = [key for key in new.keys() - old if key[0] in commands and new[key][1] == "required"]
    return changed + demanded


def test_every_released_flag_still_works():
    assert not broken(RELEASED.read_text(encoding="utf-8").splitlines(), described())


@pytest.mark.parametrize(
    ("now", "works"),
    [
        (
            [
                "fit --x text... None",
                "fit --n integer 4",
                "fit --y text None",
                "new --z text required",
            ],
            True,
        ),
        (["fit --x text required"], False),
        (["fit --x text required", "fit --n integer 5"], False),
        (["fit --x text required", "fit --n switch 4"], False),
        (["fit --x text required", "fit --n integer required"], False),
        (["fit --x text required", "fit --n integer 4", "fit --y text required"], False),
    ],
)
def test_a_break_is_told_from_an_addition(now, works):
    assert (not broken(["fit --x text required", "fit --n integer 4"], now)) is works


if __name__ == "__main__":
    known = RELEASED.read_text(encoding="utf-8").splitlines()
    print(*(line for line in described() if line not in known), sep="\n")
