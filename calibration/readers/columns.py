"""What a column means, from its header."""

import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence

from calibration.readers.spellings import HEADERS, PHRASES, SIDES, UNITS
from jaxopt_pricing import InputError

MEANINGS = tuple(HEADERS)
PRICES = ("bid", "ask", "price", "last")
# These differ between the call and the put of a row that holds both.
SIDED = frozenset({"symbol", "kind", *PRICES, "vol", "volume", "last_trade"})
_KNOWN = {name: (meaning, rank) for meaning, names in HEADERS.items() for rank, name in enumerate(names.split())}
_LAST_RESORT = 99

# A meaning, and "call", "put" or "" for a column that serves both.
Key = tuple[str, str]


def words(header: str) -> list[str]:
    spaced = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header[:200]))
    return re.findall(r"[^\W_]+", re.sub("[\u0300-\u036f]", "", spaced).lower())


def squeezed(header: str) -> str:
    return "".join(words(header)) or header.strip().casefold()


def side_of(label: str) -> str:
    """ "call" or "put" if the label is a word for one, and otherwise empty."""
    return SIDES.get(name, "") if len(name := squeezed(label).removesuffix("options")) > 1 else ""


def meaning_of(header: str) -> str:
    found = _meaning(header)
    return found[0][0] if found and found[1] < _LAST_RESORT else ""


def recognise(
    headers: Sequence[str], chosen: Mapping[str, str], renamed: Mapping[str, str], puts_first: bool = False
) -> dict[Key, list[int]]:
    """The columns that may have each meaning, likeliest first.

    `chosen` maps meanings to headers, and `renamed` a vendor's headers to meanings.
    """
    by_user = {squeezed(header): _user_key(meaning) for meaning, header in chosen.items()}
    ranked: dict[Key, list[tuple[float, int]]] = {}
    for index, header in enumerate(headers):
        name = squeezed(header) if by_user or renamed else ""
        found = (
            (by_user[name], -2)
            if name in by_user
            else ((renamed[name], ""), -1)
            if name in renamed
            else _meaning(header)
        )
        if found and found[0][0]:
            ranked.setdefault(found[0], []).append((found[1], index))
    for key in by_user.values():
        ranked[key] = [pair for pair in ranked.get(key, []) if pair[0] == -2]
    ranked = {key: sorted(pairs) for key, pairs in ranked.items() if pairs}

    # A row holds a call and a put only if its main price has two headers, and no one column gives the kind.
    doubled = {key[0] for key, pairs in ranked.items() if not key[1] and len(pairs) > 1 and pairs[0][0] == pairs[1][0]}
    main = next((meaning for meaning in (*PRICES, "vol") if (meaning, "") in ranked), "")
    columns = {key: [index for _, index in pairs] for key, pairs in ranked.items()}
    if main in doubled and ("kind" in doubled or ("kind", "") not in ranked):
        first = {
            side: min((at[0] for key, at in columns.items() if key[1] == side), default=0) for side in ("call", "put")
        }
        order = (
            ("put", "call")
            if puts_first or first["put"] < first["call"] and ("symbol", "put") in columns
            else ("call", "put")
        )
        for meaning in doubled & SIDED:
            for side, index in zip(order, columns.pop((meaning, "")), strict=False):
                columns[meaning, side] = [index]
    return columns


def _user_key(meaning: str) -> Key:
    side, _, rest = meaning.partition("_")
    key = (rest, side) if side in ("call", "put") and rest in SIDED else (_KNOWN.get(squeezed(meaning), ("",))[0], "")
    if meaning in MEANINGS:
        return meaning, ""
    if not key[0]:
        raise InputError(
            f"--columns does not know {meaning!r}. It takes {', '.join(MEANINGS)}, and call_bid and so on."
        )
    return key


@functools.lru_cache(maxsize=4096)
def _meaning(header: str) -> tuple[Key, float] | None:
    if side := side_of(header):
        return ("symbol", side), _LAST_RESORT  # symbols under CBOE, and prices in a hand-made sheet
    parts = words(re.sub(r"(?<=\D)\.\d$|_[xy]$", "", header))  # how pandas tells repeats apart
    for demerit, name in [(0.0, "".join(parts)), (0.5, "".join(part for part in parts if part not in UNITS))]:
        if name in _KNOWN:
            return (_KNOWN[name][0], ""), _KNOWN[name][1] + demerit
        for label, side in SIDES.items():
            for rest in (name.removeprefix(label), name.removesuffix(label)):
                # A letter or two mark a side only as a word of their own.
                is_clear = len(label) > 2 or label in parts or not label.isascii()
                if rest in _KNOWN and _KNOWN[rest][0] in SIDED - {"kind"} and is_clear:
                    return (_KNOWN[rest][0], side), _KNOWN[rest][1] + demerit
    for meaning, (heads, others) in PHRASES.items():
        if (
            len(parts) > 1
            and set(parts) & set(heads.split())
            and set(parts) - UNITS <= {*heads.split(), *others.split()}
        ):
            return (meaning, ""), _LAST_RESORT - 1
    return None
