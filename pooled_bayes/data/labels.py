"""Labels, however they were typed."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pooled_bayes._types import Ints

# Words that programs write for a missing value. Words such as "none" can be real labels.
NO_LABEL = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "<na>", "."})
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00-\x08\x0e-\x1b\xad\u200b\u200e\u200f\u2060\ufeff]")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_WHOLE = re.compile(r"(-?[0-9]+)\.0")


def tidy(cell: object) -> str:
    """A cell as text, without stray spaces, invisible characters or separate accents."""
    text = str(cell)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split()) if " " in text or not text.isprintable() else text


def fold(cell: object) -> str:
    """What two spellings of one word have in common: no letter case, no full-width forms."""
    text = tidy(cell)
    return text.lower() if text.isascii() else unicodedata.normalize("NFKC", text).casefold()


def exact_key(cell: object) -> str:
    """A label as it was typed. 7 and 7.0 are one label; "007" is another."""
    return _whole(tidy(cell))


def label_key(cell: object) -> str:
    """What two spellings of one label have in common: neither case nor a final full stop counts."""
    return _whole(fold(cell).removesuffix("."))


def _whole(key: str) -> str:
    return key[:-2] if key.endswith(".0") and _WHOLE.fullmatch(key) else key


def unify(
    cells: Sequence[Any], counts: Ints, blanks: Collection[str], *, exact: bool = False
) -> NDArray[Any]:
    """Give each distinct cell its label's commonest spelling, or None if it is one of `blanks`.

    Labels that are all plain whole numbers become integers.
    """
    loose = [label_key(cell) for cell in cells]
    keys = [exact_key(cell) for cell in cells] if exact else loose
    keys = ["" if plain in blanks else key for key, plain in zip(keys, loose, strict=True)]
    spelling: dict[str, Any] = {}
    if all(not key or _INTEGER.fullmatch(key) for key in keys):
        spelling = {key: int(key) for key in keys if key}
    else:
        texts = [tidy(cell) for cell in cells]
        for _, text, key in sorted(zip((-counts).tolist(), texts, keys, strict=True)):
            if key:
                spelling.setdefault(key, key if _INTEGER.fullmatch(key) else text)
    return np.array([spelling.get(key) for key in keys], dtype=object)


def merged_spellings(cells: Sequence[Any], unified: NDArray[Any]) -> list[list[str]]:
    """The sets of cells that read differently and were given one label by `unify`."""
    if len(set(unified) - {None}) == np.sum(unified != None):  # noqa: E711
        return []
    spellings: dict[Any, set[str]] = {}
    for cell, label in zip(cells, unified, strict=True):
        if label is not None:
            spellings.setdefault(label, set()).add(exact_key(cell))
    return [sorted(each) for each in spellings.values() if len(each) > 1]


def match_labels(
    given: Iterable[Any], known: Iterable[Any], loose_key: Callable[[Any], str] = label_key
) -> Ints:
    """Each given label's position among the known ones, or −1.

    Another spelling matches too, unless two of the known labels have it in common.
    """
    given, known = list(given), list(known)
    exact = {exact_key(label): place for place, label in enumerate(known)}
    place = np.array([exact.get(exact_key(label), -1) for label in given], dtype=np.intp)
    if (place < 0).any():
        keys = pd.Index(map(loose_key, known))
        loose = {key: k for k, key in enumerate(keys)}
        loose |= dict.fromkeys(keys[keys.duplicated()], -1)
        for k in np.flatnonzero(place < 0):
            place[k] = loose.get(loose_key(given[k]), -1)
    return place


def labelled(column: "pd.Series[Any]", labels: Mapping[Any, str]) -> Any:
    """A statistical package's codes as categories in their order, if most have labels.

    A label on a few, as on a top age, is a remark. Codes that share a label are one category.
    """
    codes = sorted(column.dropna().unique())
    if 2 * sum(code in labels for code in codes) <= len(codes):
        return column
    names = {code: labels.get(code) or str(code).removesuffix(".0") for code in codes}
    return pd.Categorical(column.map(names), list(dict.fromkeys(names.values())))
