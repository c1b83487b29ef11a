"""Write docs/reference.md from the docstrings of the public names.

python docs/build_reference.py
"""

import inspect
import re
from functools import cached_property
from pathlib import Path

import pooled_bayes as pb

PAGE = Path(__file__).with_name("reference.md")
INTRODUCTION = """# API reference

These are all the public names; anything else may change. `docs/build_reference.py` writes this page
from the docstrings, which `help()` shows with examples.
"""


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


def entries(name, thing):
    if inspect.ismodule(thing):
        for member in sorted(thing.__all__, key=str.lower):
            if not member.startswith("_"):
                yield from entries(f"{name}.{member}", getattr(thing, member))
        return
    is_class = inspect.isclass(thing)
    built = not is_class or not (issubclass(thing, Exception) or hasattr(thing, "_kind"))
    call = f"```text\n{name}{signature(thing)}\n```\n\n" if built else ""
    yield f"## {name}\n\n{call}{markdown(inspect.getdoc(thing))}\n"
    for member, value in inspect.getmembers(thing) if is_class else ():
        if member.startswith("_"):
            continue
        if inspect.isfunction(value):
            title, text = f"{member}{signature(value)}", inspect.getdoc(value)
        elif isinstance(value, property | cached_property) and value.__doc__:
            title, text = member, inspect.cleandoc(value.__doc__)
        else:
            continue
        yield f"### `{thing.__name__}.{title}`\n\n{markdown(text)}\n"


def reference():
    return "\n".join([INTRODUCTION, *entries("pb", pb)])


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
