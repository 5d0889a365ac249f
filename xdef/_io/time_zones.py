"""Reads time zones as people write them: "UTC+2", "CEST", "Europe/Berlin" or "local time".

`parse_zone` turns such a text into a zone. The other functions find the text in a column's title,
or in the lines above a table. They also return a text that names no one zone, such as "LST", so
that the caller can ask for the zone and need not take the times for UTC.
"""

import datetime
import functools
import re
import zoneinfo

from xdef._conventions import times

_OFFSET = re.compile(r"(?:UTC?|GMT)? ?([+-]) ?(\d\d?)(?:(?::?([0-5]\d))|(\.\d+))?h?", re.IGNORECASE)
LOCAL = re.compile(r"local( time)?|lt|ldt|(lst|local standard( time)?)", re.IGNORECASE)
# Abbreviations that mean one offset. CST, IST, BST and others mean several.
_ABBREVIATIONS = {
    "UTC UT GMT Z WET": 0, "CET MEZ WEST": 1, "CEST MESZ EET": 2, "EEST MSK": 3, "HKT SGT AWST": 8,
    "JST KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EDT": -4, "EST CDT": -5,
    "MDT": -6, "MST PDT": -7, "PST AKDT": -8, "AKST": -9, "HST": -10,
}  # fmt: skip
_HOURS_AHEAD = {name: hours for names, hours in _ABBREVIATIONS.items() for name in names.split()}
# In a title, people write these for the civil time of a region too, which has daylight saving.
CIVIL_ZONES = {
    "CET": "Europe/Berlin", "MEZ": "Europe/Berlin", "EET": "Europe/Helsinki",
    "WET": "Europe/Lisbon", "EST": "America/New_York", "MST": "America/Denver",
    "PST": "America/Los_Angeles", "AEST": "Australia/Sydney", "NZST": "Pacific/Auckland",
}  # fmt: skip
_AMBIGUOUS = ("CST", "IST", "BST", "AST", "LST", "LDT")
_ABBREVIATION = "|".join(sorted((*_HOURS_AHEAD.keys() - {"Z"}, *_AMBIGUOUS), key=len, reverse=True))
_UTC_OFFSET = r"(?:UTC|GMT) ?[+\N{MINUS SIGN}-] ?\d\d?(?::?\d\d|\.\d+)?"
_REGION = r"(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Etc|Europe|Indian|Pacific|US)/"
_ZONE_AFTER_NAME = re.compile(
    rf"(.+?)[\s_,]+({_UTC_OFFSET}|{_ABBREVIATION}|{_REGION}[\w/+-]+)", re.IGNORECASE
)
_TIME_WORD = r"(?i:\b(?:times?|timestamps?|dates?|hours?)\b|zeit\w*)"
# An abbreviation needs a word to introduce it, or KEY WEST would be in Western European time.
_ZONE_IN_SENTENCE = re.compile(
    rf"\b({_UTC_OFFSET}|{_REGION}[\w/+-]+|(?i:local (?:standard )?time))\b|"
    rf"(?:(?:{_TIME_WORD}|(?i:\b(?:in|is|are|or)))\W+|\()({_ABBREVIATION})\b(?! ?[+-] ?\d)"
)
# The zone of one time, such as that of the download, need not be the zone of the reports.
_ONE_TIME = re.compile(rf"\d:\d\d(:\d\d)? ?([AP]M )?\(?({_UTC_OFFSET}|{_ABBREVIATION})")
_LABELLED_ZONE = re.compile(r"time ?zone\W*?[:=,;\t]\s*\"?([\w/+:. -]+)", re.IGNORECASE)


def parse_zone(zone: object) -> datetime.tzinfo | None:
    """Return the zone for a name or an offset, or None if it is neither.

    Examples:
        >>> parse_zone("UTC+2").utcoffset(None) / datetime.timedelta(hours=1)
        2.0
    """
    if isinstance(zone, datetime.tzinfo):
        return zone
    text = str(zone).strip().replace("\N{MINUS SIGN}", "-")
    if text.upper() in _HOURS_AHEAD:
        return datetime.timezone(_HOURS_AHEAD[text.upper()] * times.HOUR)
    if match := _OFFSET.fullmatch(f"+{text}" if text[:1].isdigit() else text):
        hours = int(match[2]) + int(match[3] or 0) / 60 + float(match[4] or 0)
        if hours <= 14:
            return datetime.timezone(hours * times.HOUR * (-1 if match[1] == "-" else 1))
    name = _zone_names().get(text.lower()) if "/" in text else None
    return zoneinfo.ZoneInfo(name) if name else None


@functools.cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in zoneinfo.available_timezones()}


def split_zone_from_name(name: str) -> tuple[str, str]:
    """Split a title that has its zone outside brackets, such as "Time UTC+2" or "time_cest"."""
    match = _ZONE_AFTER_NAME.fullmatch(name)
    if match is None:
        return name, ""
    return match[1], match[2] if "/" in match[2] else match[2].upper()


def zone_in_note(note: str) -> str:
    """Return what a title's brackets say of the zone. They may also give a format: "YYYY-MM-DD"."""
    note = note.replace("_", " ") if "/" not in note else note
    parts = [note, *re.split(r"[,;]\s*", note), *note.split()]
    for part in parts:
        if (parse_zone(part) and not part[:1].isdigit()) or LOCAL.fullmatch(part):
            return part
    unclear = (part for part in parts if re.fullmatch(r"[A-Z]{1,3}T|[A-Z][a-z]+/[A-Z]\w+", part))
    return next(unclear, "")


def zone_in_text(text: str) -> str:
    """Return the zone that lines such as "Time zone: CET" or "All times are UTC+2" state.

    If they name zones that differ, all are returned, which `parse_zone` then does not know.

    Examples:
        >>> zone_in_text("Times are local time (UTC+2)"), zone_in_text("Time: UTC or EST")
        ('UTC+2', 'UTC or EST')
    """
    if labelled := _LABELLED_ZONE.search(text):
        return labelled[1].strip()
    lines = [_ONE_TIME.sub("", line) for line in text.splitlines() if re.search(_TIME_WORD, line)]
    texts = ["".join(groups) for line in lines for groups in _ZONE_IN_SENTENCE.findall(line)]
    named = {zone: each for each in texts if (zone := parse_zone(each))}
    local = [each for each in texts if LOCAL.fullmatch(each)]
    # An offset beside the word "local" says which local time it is. UTC itself does not.
    is_explained = bool(named.keys() - {datetime.UTC})
    others = dict.fromkeys(each for each in texts if not parse_zone(each) and each not in local)
    return " or ".join([*named.values(), *others, *([] if is_explained else local[-1:])])
