"""The names of totals, and how the names of columns match what the user typed."""

import re

from jaxnsts._files.request import Request, shown

TOTAL = r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|mean|average|合计|合計)\b.*"


def spelt_as_typed(names: list[str], request: Request) -> list[str]:
    """``names``, where one that the user typed in another case or spacing takes that spelling."""
    # Whole arguments, names in backticks, and bare names that are neither functions nor in quotes.
    found = re.findall(r"""`([^`]+)`|'[^']*'|"[^"]*"|\b([^\W\d]\w*)\b(?![(.])""", request.mentions)
    lines = request.mentions.split("\n")
    words = [*lines, *(quoted or bare for quoted, bare in found)]
    places: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        places.setdefault(_folded(name), []).append(position)
    names = list(names)
    for word in words:
        near = places.get(_folded(word), [])
        if word in ("", "pi") or len(near) != 1 or request.names(name := names[near[0]]):
            continue
        request.notes.append(f"column {shown(name)} was taken for {shown(word)}")
        names[near[0]] = word
    return names


def _folded(name: str) -> str:
    return re.sub(r"[\s_]", "", name).casefold() or name
