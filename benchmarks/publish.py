"""Puts results into the manual, between the marks that name them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
WORK = ROOT / "build" / "benchmarks"
FIGURES = ROOT / "docs" / "figures"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page, name, text):
    print(f"\n{name}\n{text}", flush=True)
    path, marks = ROOT / "docs" / page, (f"<!-- {name} -->", f"<!-- end {name} -->")
    updated, found = re.subn(
        ".*".join(map(re.escape, marks)),
        lambda _: f"\n\n{text}\n\n".join(marks),
        path.read_text(),
        flags=re.DOTALL,
    )
    if not found:
        raise SystemExit(f"{path} has no {marks[0]}")
    path.write_text(updated)
