"""The public names of a topic, each of which is imported when it is first used."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import lazy_loader


def attach_topic(
    package: str, file: str
) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """A package's `__getattr__`, `__dir__` and `__all__`, from its stub and with its `fit`.

    A topic's estimators know nothing of posteriors, so that function lives in `compat`.
    """
    from_stub, _, names = lazy_loader.attach_stub(package, file)
    names = sorted([*names, "fit"])

    def get(name: str) -> Any:
        if name != "fit":
            return from_stub(name)
        return import_module(f"pooled_bayes.compat.{package.rpartition('.')[2]}.fitting").fit

    return get, names.copy, names
