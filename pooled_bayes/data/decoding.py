"""Turn the bytes of a text file into text."""

import codecs
import re
from collections.abc import Sequence

from pooled_bayes.data.labels import fold
from pooled_bayes.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gb18030", "cp949", "big5", "mac_roman", "cp850"),
)
_SAMPLE = 1 << 16
_STRAY = "[\udc80-\udcff]"


def decode(
    content: bytes, encoding: str | None, origin: str, headings: Sequence[str] = ()
) -> tuple[str, str | None]:
    """Return the text, and the code page if that had to be guessed.

    A code page under which the file holds all of `headings` is preferred.
    """
    if known := encoding or _evident(content):
        try:
            return content.decode(known).lstrip("\ufeff"), None
        except (LookupError, TypeError):
            raise InputError(
                f'`encoding` must name one, such as "utf-8" or "cp1252"; got {encoding!r}.'
            ) from None
        except UnicodeError as error:
            raise InputError(
                f"{origin} is not text in {known} ({error}). Save it as UTF-8, or set `encoding`."
            ) from None
    if re.search(rb"[\x01-\x08\x0e-\x19].{0,200}[\x00-\x08\x0e-\x19]", content[:_SAMPLE], re.S):
        raise InputError(f"{origin} is neither text nor a known format. Save it as CSV or Excel.")
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        return content.decode(), None
    except UnicodeDecodeError:
        pass
    text = content.decode(errors="surrogateescape")
    if _is_mixed(text):
        pasted = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}
        return text.translate(pasted), "UTF-8 mixed with cp1252"
    page = _code_page(content, headings)
    return content.decode(page, errors="backslashreplace"), page


def _evident(content: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or UTF-16 where every other byte is zero."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:1000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.3 * len(start) and min(even, odd) < 0.05 * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_mixed(text: str) -> bool:
    """Whether this is UTF-8 with Windows letters pasted in, which `text` holds as surrogates."""
    stray, valid = (re.subn(letter, "", text)[1] for letter in (_STRAY, "[\x80-\ud7ff]"))
    latin = re.search("[\xc0-\u017f]", text) and not re.search(_STRAY * 2, text)
    return valid >= 2 * stray or bool(latin)


def _code_page(content: bytes, headings: Sequence[str]) -> str:
    first = re.search(rb"[\x80-\xff]", content)
    start = max(first.start() - 100, 0) if first else 0
    cells = dict.fromkeys(re.split(rb"[,;\t\r\n]", content[start : start + _SAMPLE])[:-1])
    words = b" ".join(cell for cell in cells if not cell.isascii())
    likely = "cp1252"
    # Accented Latin letters stand alone or in pairs. Other scripts run on, and can be told apart.
    if re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f][\x40-\xfc]){2}", words):
        from charset_normalizer import from_bytes

        best = from_bytes(words, cp_isolation=list(_CODE_PAGES)).best()
        likely = best.encoding if best else likely
    for page in (likely, *_CODE_PAGES):
        opening = fold(content[:_SAMPLE].decode(page, errors="replace"))
        if all(fold(heading) in opening for heading in headings):
            return page
    return likely
