"""Names that look alike, and names that stand for no name."""

import re
import unicodedata
from collections.abc import Iterable

from ...errors import some, warn
from .cells import MISSING

# The Cyrillic letters whose capitals are drawn as Latin ones.
_LATIN = str.maketrans(
    "\u0430\u0432\u0435\u043a\u043c\u043d\u043e\u0440\u0441\u0442\u0445", "abekmhopctx"
)
_PUNCTUATION = re.compile(r"[\s_.,;:!?*#'\"`()\[\]/\\\u00ab\u00bb\u0301\u2010-\u2027\u2212-]+")
_NO_NAME = re.compile(
    r"(un(k|kn|known?|kown|id|ident|identified|identifi?able|det|determined|marked|tagged|ringed"
    r"|banded|named|assigned|recogni[sz](ed|able)|readable|classified|clear|certain|sure)"
    r"|(not?|non|cannot|cant|unableto)(id|ided|ident|identif(y|ied|iable)|known|determined"
    r"|recorded|available|applicable|tag|tagged|mark|marked|name|data|capt|capture)"
    r"|indet|indetermin(ate|ed|ado|ada|é|e)|inconnue?|nonidentifi[ée]e?|unbekannt|unbestimmt"
    r"|descon(o|he)cid[oa]|(no|n[ãa]o)identificad[oa]|sconosciuto|onbekend|ukjent|okänd)"
    r"(s|(fe)?male|adult|juvenile|cub|animal|individual|ind|sex|left|right)?\d*"
    r"|none|missing|blank|empty|escaped?|tbd|xxx+|"
)
_CODE = re.compile(r"-(1|9+)(\.0+)?|n[./]\s?[adi]\.?")


def fold(name: str) -> str:
    """Reduce a name to what it shares with its look-alikes.

    Case, spaces, invisible characters and punctuation go, except for a number's sign and a
    break between digits: "F-1" equals "f1", but "1-11" is not "11-1".
    """
    if name.isascii() and name.isalnum():
        return name.lower()
    text = unicodedata.normalize("NFKC", name).casefold().translate(_LATIN)
    text = "".join(c for c in text if unicodedata.category(c) != "Cf").strip()
    sign = "-" * bool(re.match(r"[\u2212-]\.?\d", text)) + "." * bool(re.match(r"-?\.\d", text))
    return sign + re.sub(r"(?<!\d) | (?!\d)", "", _PUNCTUATION.sub(" ", text)) or text


def lookalikes(values: Iterable[str]) -> list[list[str]]:
    """Return each group of distinct names that look alike."""
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(values):
        groups.setdefault(fold(name), []).append(name)
    return [sorted(group) for group in groups.values() if len(group) > 1]


def warn_of_lookalikes(values: Iterable[str], subject: str) -> None:
    """Warn of names that look alike. `subject` starts the message: "detections: the animals"."""
    if groups := lookalikes(values):
        listed = some(" and ".join(map(repr, group[:8])) for group in groups)
        listed = listed.encode("cp1252", "backslashreplace").decode("cp1252")
        warn(
            f"{subject} {listed} differ only in case, spaces or punctuation, and are kept apart. "
            "If they are the same, spell them the same."
        )


def means_unidentified(name: str) -> bool:
    """Tell whether a name is a word or a code for "not identified" or "missing".

    "NA", single letters and positive numbers are not, since each may be an animal's name.
    """
    text = name.strip().lower()
    if text in MISSING or _CODE.fullmatch(text):
        return name != "NA"
    return bool(_NO_NAME.fullmatch(_PUNCTUATION.sub("", fold(name))))
