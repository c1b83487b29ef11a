"""Labels, however they were typed."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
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


def label_key(cell: object) -> str:
    """What two spellings of one label have in common. 7 and 7.0 are one label; "007" is another."""
    key = fold(cell).removesuffix(".")
    return key[:-2] if key.endswith(".0") and _WHOLE.fullmatch(key) else key


def unify(cells: Sequence[Any], counts: Ints, blanks: Collection[str]) -> NDArray[Any]:
    """Give each distinct cell its label's commonest spelling, or None if it is one of `blanks`.

    Labels that are all plain whole numbers become integers.
    """
    keys = [label_key(cell) for cell in cells]
    spelling: dict[str, Any] = {}
    if all(key in blanks or _INTEGER.fullmatch(key) for key in keys):
        spelling = {key: int(key) for key in keys if key not in blanks}
    else:
        texts = [tidy(cell) for cell in cells]
        for _, text, key in sorted(zip((-counts).tolist(), texts, keys, strict=True)):
            if key not in blanks:
                spelling.setdefault(key, key if _INTEGER.fullmatch(key) else text)
    return np.array([spelling.get(key) for key in keys], dtype=object)
