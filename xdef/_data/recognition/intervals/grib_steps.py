"""Reads a GRIB message's times and interval, of which cfgrib's Datasets keep only the end."""

import functools
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from xdef._data.recognition.units import is_rate
from xdef._data.recognition.variables import PRECIPITATION, identify

if TYPE_CHECKING:
    import cfgrib

LOCK = threading.Lock()  # ecCodes keeps its multi-field switch in a global
# The seconds in a unit of steps, by ecCodes' number for it.
_STEP_UNITS = {0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, 13: 1, 14: 900, 15: 1800}
_ERA5_LAND = "l5"


@dataclass(frozen=True)
class Step:
    """Times are in seconds since 1970."""

    kind: str  # ecCodes' stepType
    reference: int
    valid: int
    length: int  # of the interval that ends at the valid time

    @classmethod
    def of(cls, keys: "cfgrib.Message") -> "Step":
        reference = _seconds(keys["dataDate"], keys["dataTime"])
        valid = _seconds(keys["validityDate"], keys["validityTime"])
        kind = str(keys["stepType"])
        # GRIB 1 labels ECMWF's running totals as instants, and ERA5-Land's are running totals too.
        if kind == "instant" and not _is_rainfall(keys.get("cfVarName", ""), keys["units"]):
            return cls(kind, reference, valid, 0)
        if kind == "instant" or (kind == "accum" and keys.get("marsClass") == _ERA5_LAND):
            return cls("accum", reference, valid, valid - reference)
        steps = keys.get("endStep:int", 0) - keys.get("startStep:int", 0)
        return cls(kind, reference, valid, steps * _STEP_UNITS.get(keys.get("stepUnits:int", 1), 0))


def interval_hours(path: Path, parameter: int | None, kind: str) -> dict[tuple[int, int], float]:
    """By initial and valid time, the interval of the message that cfgrib takes: the first.

    It is empty where ``path`` is no GRIB file, or where members differ in their intervals.
    """
    try:
        with path.open("rb") as file:
            is_grib = file.read(4) == b"GRIB"
        steps = _steps(path.resolve(), path.stat().st_mtime_ns, parameter, kind) if is_grib else []
    except Exception:  # moved or damaged since, and ecCodes has errors of its own
        return {}
    lengths = {(s.reference, s.valid, member): s.length / 3600 for s, member in reversed(steps)}
    hours = {key[:2]: length for key, length in lengths.items()}
    return hours if all(hours[key[:2]] == length for key, length in lengths.items()) else {}


@functools.lru_cache(maxsize=16)
def _steps(
    path: Path, modified: int, parameter: int | None, kind: str
) -> list[tuple[Step, int | None]]:
    import cfgrib

    with LOCK:
        return [
            (Step.of(keys), keys.get("number"))
            for _, keys in cfgrib.FileStream(str(path), errors="raise").items()
            if keys["paramId"] == parameter and keys["stepType"] == kind
        ]


@functools.cache
def _is_rainfall(name: str, units: str) -> bool:
    variable, _ = identify(name, {}, False)
    return variable is not None and variable.name == PRECIPITATION and not is_rate(units)


def _seconds(date: int, clock: int) -> int:
    day = np.datetime64(f"{date // 10000:04}-{date // 100 % 100:02}-{date % 100:02}", "s")
    return int(day.astype("int64")) + clock // 100 * 3600 + clock % 100 * 60
