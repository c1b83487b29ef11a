"""The words and qualifier codes that laboratories write for results and for limits."""

from collections.abc import Mapping
from dataclasses import dataclass

from pooled_bayes.data.labels import label_key
from pooled_bayes.errors import InputError
from pooled_bayes.validation import check_choice

BELOW, MEASURED, ABOVE = -1.0, 0.0, 1.0

_YES, _NO = "1|1.0|1,0|true|t|yes|y", "0|0.0|0,0|false|f|no|n"
_FOUND = (
    "pos|positive|p|+|+ve|detected|detect|reactive|present|confirmed|confirmed positive|infected"
)
_NOT_FOUND = (
    "neg|negative|-|−|-ve|not detected|not-detected|non-detected|undetected|non-detect|nondetect|"
    "nonreactive|non-reactive|non reactive|not reactive|absent|confirmed negative|uninfected"
)
# D and Q are left out on purpose. They mean "below the limit" in marine monitoring, and "diluted",
# "detected" or "failed quality control" elsewhere.
_BELOW = (
    "<|<=|≤|lt|less than|u|uj|nd|n.d|bdl|bld|blq|bql|blod|bloq|not detected|non-detect|nondetect|"
    "non-detected|undetected|"
    + "|".join(
        f"{sign}{limit}"
        for sign in ("<", "< ", "below ")
        for limit in ("lod", "loq", "lloq", "dl", "mdl", "rl", "limit", "detection limit")
    )
)
_ABOVE = ">|>=|≥|gt|greater than|alq|aql|>uloq|> uloq|tntc"
_MEASURED = "=|j|j+|j-|detected|detect|>lod|> lod|>loq|> loq"


def _words(*pairs: tuple[str, float]) -> dict[str, float]:
    return {word: meaning for words, meaning in pairs for word in words.split("|")}


@dataclass(frozen=True)
class Vocabulary:
    """What the cells of one kind of column may say."""

    words: Mapping[str, float]
    meanings: Mapping[str, float]  # those that the option `codes` can give to other words
    complaint: str

    def extended(self, codes: Mapping[str, str]) -> dict[str, float]:
        """The words, with those of `codes` that suit this kind of column."""
        given = {word: self.meanings[m] for word, m in codes.items() if m in self.meanings}
        return {**self.words, **given}


_SIDES = {"below": BELOW, "above": ABOVE, "measured": MEASURED}
_UNKNOWN_FLAG = "which is neither yes nor no, nor a code that all laboratories use alike"
QUALIFIERS = Vocabulary(
    _words((_BELOW, BELOW), (_ABOVE, ABOVE), (_MEASURED, MEASURED)), _SIDES, _UNKNOWN_FLAG
)
BELOW_LIMIT = Vocabulary(
    {**QUALIFIERS.words, **_words((f"{_YES}|below|censored", BELOW), (f"{_NO}|above", MEASURED))},
    _SIDES,
    _UNKNOWN_FLAG,
)
ABOVE_LIMIT = Vocabulary(
    {**QUALIFIERS.words, **_words((f"{_YES}|above|censored", ABOVE), (f"{_NO}|below", MEASURED))},
    _SIDES,
    _UNKNOWN_FLAG,
)
TEST_RESULTS = Vocabulary(
    _words((f"{_YES}|{_FOUND}", 1.0), (f"{_NO}|{_NOT_FOUND}", 0.0)),
    {"positive": 1.0, "negative": 0.0},
    "which is neither yes nor no",
)


def check_codes(codes: object) -> dict[str, str]:
    """Return the option `codes`, with its words spelled as cells are compared."""
    if codes is None:
        return {}
    if not isinstance(codes, Mapping):
        raise InputError(
            f'`codes` must be a dict of words and meanings, such as {{"D": "below"}}; '
            f"got {codes!r:.80}."
        )
    meanings = (*_SIDES, *TEST_RESULTS.meanings, "missing")
    return {label_key(word): check_choice("codes", m, meanings) for word, m in codes.items()}
