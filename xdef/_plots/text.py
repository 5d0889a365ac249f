"""The words on a figure. Names and units come from users' files, so none is read as markup."""

import bisect
import itertools
import re
from typing import Any

from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from xdef._data.recognition import times

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_DEGREES = {"degC": "°C", "degF": "°F", "degK": "K"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# A digit is a power only where that is certain: the 2 of CO2 and of PM2.5 is not.
_POWER = re.compile(
    r"(?<=[a-zA-Z)])(?:\*\*|\^)(?P<marked>-?\d+)(?!\.?\d)"
    r"|(?<![a-zA-Z])(?P<unit>[kcm]?m|dam|s|k?g|K|h?Pa)(?P<of_unit>-?\d)(?![\dA-Z]|\.\d)"
    r"|(?<![a-zA-Z])(?P<divisor>(?!e-)[a-z]+|[WJNL])(?P<negative>-\d)(?!\.?\d)"
)


def typeset(units: str) -> str:
    """``units`` with their powers raised.

    Examples:
        >>> typeset("kg CO2 m-2 s**-1")
        'kg CO2 m⁻² s⁻¹'
    """

    def raised(match: re.Match[str]) -> str:
        power = match["marked"] or match["of_unit"] or match["negative"]
        return (match["unit"] or match["divisor"] or "") + power.translate(_SUPERSCRIPTS)

    return _POWER.sub(raised, _DEGREES.get(units, units))


def number(value: float) -> str:
    """Up to five digits, with a true minus sign."""
    return f"{float(f'{value:.5g}') + 0:g}".replace("-", "\N{MINUS SIGN}")


def degrees(value: float, sides: str) -> str:
    """A longitude with ``sides`` "WE", or a latitude with "SN"."""
    value = (value + 180) % 360 - 180
    return f"{abs(value):.5g}°" + ("" if value in (0, -180) else sides[int(value > 0)])


def place(latitude: float, longitude: float) -> str:
    return f"{degrees(round(latitude, 2), 'SN')} {degrees(round(longitude, 2), 'WE')}"


def region_in_words(region: object) -> str:
    """The end of a title, which says that not the whole grid was used."""
    if region is None:
        return ""
    return f", {region.replace('_', ' ').title()}" if isinstance(region, str) else ", in a region"


def utc(time: times.Time) -> str:
    return times.label(time).replace("T", " ") + " UTC"


def fit(text: Text, inches: float) -> None:
    """Make ``text`` literal, and break its lines to ``inches``.

    matplotlib's own wrapping parses dollar signs, and its layout leaves no room for the new lines.
    """
    font = text.get_fontproperties()

    def overflows(line: str) -> bool:
        points = text_to_path.get_text_width_height_descent(line, font, ismath=False)[0]
        return len(line) > 1 and points > 72 * inches

    lines = []
    for rest in text.get_text().split("\n"):
        while overflows(rest):
            end = bisect.bisect(list(itertools.accumulate(rest)), False, key=overflows)
            space = rest.rfind(" ", 1, end + 1)
            end = space if space > 0 else end
            lines.append(rest[:end])
            rest = rest[end:].lstrip()
        lines.append(rest)
    text.set(text="\n".join(lines), **LITERAL)
