"""What the speed benchmark's parts share: a small state, and measures of time and memory."""

import time
from pathlib import Path

import xdef

STEPS, MEMBERS = 40, 64


def state():
    return xdef.open_dataset("speedy-sample")[["geopotential", "temperature"]].isel(time=[0]).load()


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def fastest(functions, repeats=3):
    """The least time of each, taken in turns so that a slow spell of the machine hits them all."""
    rounds = [
        {name: seconds(function) for name, function in functions.items()} for _ in range(repeats)
    ]
    return {name: min(each[name] for each in rounds) for name in functions}


def resident_megabytes(entry="VmHWM"):
    """By default the peak. Not getrusage, whose peak a process inherits from its parent."""
    line = next(
        each for each in Path("/proc/self/status").read_text().splitlines() if entry in each
    )
    return int(line.split()[1]) / 1024


def peak_megabytes(function):
    """The most memory that a call of ``function`` adds to what this process holds already."""
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident_megabytes("VmRSS")
    function()
    return resident_megabytes() - before
