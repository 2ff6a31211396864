"""What the words in a table of positions mean."""

import re
from typing import NamedTuple

KINDS = {
    "enb": ("enb", "enodeb", "gnb", "gnodeb", "bs", "basestation"),
    "cellular": ("cellular", "cellularue", "cellularuser", "cue", "cu"),
    "transmitter": ("transmitter", "tx", "sender", "dt"),
    "receiver": ("receiver", "rx", "dr"),
    "pair": ("pair", "d2d", "due", "link"),
}
METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048, "mi": 1609.344, "miles": 1609.344}
ROLES_MISSING = (
    "the UEs' roles are missing. In a column named role, give each UE one of cellular, transmitter and receiver, or "
    "in SUMO name the vehicle types so. A column named pair can match the two ends of each pair."
)
_KIND_OF = {word: kind for kind, words in KINDS.items() for word in words}
_END = "|".join(word for word, kind in _KIND_OF.items() if kind != "pair")
_PLACE = "(?:pos|position|coord|coordinate|loc|location)?"
_UNIT = "|".join((*METRES, "(?:kilo|centi|milli)?met(?:re|er)s?", "deg(?:ree)?s?"))
_COORDINATE = re.compile(
    rf"(?:d2d|due)?({_END})?{_PLACE}(x|y|z|easting|northing|h|height|alt|altitude|elevation){_PLACE}({_END})?"
    rf"(?:(?:in)?({_UNIT}))?"
)
_AXES = {"x": "x", "easting": "x", "y": "y", "northing": "y"}
_NUMBERED = "(?:id|idx|index|no|nr|num|number)?"
_ROLES = {
    "type": "type|role|kind|(?:node|ue|device|user)(?:type|role)",
    "id": "id",
    "pair": f"(?:d2d)?(?:pair|link){_NUMBERED}",
    "name": f"name|(?:ue|node|user|device|vehicle){_NUMBERED}",
    "cell": f"(?:cell|drop|snapshot|reali[sz]ation|run|trial|scenario|episode|instance){_NUMBERED}",
    "slot": f"(?:(?:time)?(?:slot|step)|frame){_NUMBERED}|(?:t|time|timestamp|datetime)(?:s|ms)?",
    "unit": "units?",
    "harmless": r"|unnamed\d*|index|row|no|(?:note|comment|remark|label|description|colou?r|date)s?"
    "|vehicle(?:angle|edge|lane|pos|slope|speed)",
}
_SUMO = {"timesteptime": "slot", "vehicletype": "type", "vehiclex": "x", "vehicley": "y", "vehiclez": "z"}


class Column(NamedTuple):
    """A column's role: a key of `_ROLES`, "x", "y", "z" or "unknown". A coordinate may name whose it is, and a unit."""

    role: str
    end: str = ""
    unit: str = ""


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower().replace("°", "deg"))


def columns_of(titles: list[str]) -> list[Column]:
    """Return what the titles mean. Those of SUMO's floating-car data count where no other column has their role."""
    words = list(map(_letters, titles))
    plain = list(map(_column_of, words))
    roles = {column.role for column in plain}
    sumo = {word: Column("harmless" if role in roles else role) for word, role in _SUMO.items()}
    return [sumo.get(word, column) for word, column in zip(words, plain, strict=True)]


def _column_of(word: str) -> Column:
    if match := _COORDINATE.fullmatch(word):
        return Column(_AXES.get(match[2], "z"), _KIND_OF.get(match[1] or match[3], ""), match[4] or "")
    return Column(next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, word)), "unknown"))


def kind_of(text: str) -> str | None:
    """Return the key of `KINDS` for an entry of the type column."""
    word = _letters(text)
    return _KIND_OF.get(word) or _KIND_OF.get(re.sub("^(d2d|due)(?=[trs])", "", word))


def is_unit(text: str) -> bool:
    """Whether a field is a unit of length or of angle."""
    return bool(re.fullmatch(_UNIT, _letters(text)))


def metres_in(unit: str) -> float:
    """Return the length of a unit."""
    short = re.sub("^(?:(k)ilo|(c)enti|(m)illi)?met(?:re|er)s?$", r"\1\2\3m", _letters(unit))
    if short not in METRES:
        raise ValueError(f"the unit cannot be {unit!r}. Allowed: {', '.join(METRES)}. Project degrees to metres first.")
    return METRES[short]
