"""Tell when the names of sessions leave their order in doubt."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

from ...errors import some
from ...io.tables.cells import sorted_names

_SERIES = (
    "jan/january feb/february mar/march apr/april may jun/june jul/july aug/august "
    "sep/sept/september oct/october nov/november dec/december",
    "spring/spr summer/sum autumn/aut/fall winter/win",
    "winter/win spring/spr summer/sum autumn/aut/fall",
    "before/pre/early during/mid/middle after/post/late",
    "one/first two/second three/third four/fourth five/fifth six/sixth seven/seventh",
    "i ii iii iv v vi vii viii ix x xi xii xiii xiv xv",
)
_RANKS = [{w: i for i, ws in enumerate(s.split()) for w in ws.split("/")} for s in _SERIES]


def order_doubt(names: Sequence[str]) -> str | None:
    """Return a sentence that lists the orders which session names may mean, if they disagree.

    Examples
    --------
    >>> order_doubt(["S9", "S10"])
    'The sessions are sorted by name as S10, S9, but by their numbers they run S9, S10.'
    """
    used = sorted_names(names)
    # 11.2020 is more likely a month than a number.
    if all(re.fullmatch(r"(?!\d\d?\.(19|20)\d\d$)[-+]?\d*\.?\d*", name) for name in used):
        return None
    orders = {tuple(used): ""}
    for how, keys in _readings(used):
        orders.setdefault(tuple(name for _, name in sorted(zip(keys, used, strict=True))), how)
    others = [f"{how} {some(order, 12)}" for order, how in orders.items() if how]
    if not others:
        return None
    return f"The sessions are sorted by name as {some(used, 12)}, but {'; and '.join(others)}."


def _readings(names: list[str]) -> Iterator[tuple[str, list[Any]]]:
    """Yield each way to read the names, with their sort keys."""
    plain = [re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", n)) for n in names]
    # A capital starts a word, as in PreFire.
    parts = [re.findall(r"\d+|[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", n)) for n in plain]
    numbers = [[int(p[:99]) for p in own if p.isdecimal()] for own in parts]
    years = [[k for k in own if 1900 <= k < 2100] for own in numbers]
    yield "by their numbers they run", [re.sub(r"\d+", lambda k: k[0].zfill(20), n) for n in names]
    # R's collation puts punctuation before digits before letters, and is blind to case.
    yield (
        "R sorts them as",
        [
            ([(c.isalpha(), c.isalnum(), c) for c in name.casefold()], name.swapcase())
            for name in plain
        ],
    )
    timed = "in time they may run"
    for ranks in _RANKS:
        words = [[ranks[p.lower()] for p in own if p.lower() in ranks] for own in parts]
        if all(words):
            yield timed, list(zip(years, words, numbers, strict=True))
            if not any(years):  # Apr20 may hold a day or a year
                yield timed, list(zip(numbers, words, strict=True))
    if all(len(own) == 3 and max(own[:2]) <= 31 for own in numbers):
        for month in (0, 1):
            if all(1 <= own[month] <= 12 for own in numbers):
                yield timed, [(own[2], own[month], own[1 - month]) for own in numbers]
    elif all(years):
        yield timed, years
