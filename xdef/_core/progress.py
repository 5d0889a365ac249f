"""Progress bars."""

import sys
from typing import Any


def progress_bar(
    progress: bool | None, total: int, label: str, unit: str, done: int = 0, items: Any = None
) -> Any:
    """A bar on standard error. By default, a slow job shows it on a terminal or notebook."""
    from tqdm import tqdm

    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        items,
        total=total,
        initial=done,
        desc=label,
        unit=unit if total == 1 else f"{unit}s",
        bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} {unit} [{elapsed}<{remaining}{postfix}]",
        disable=not (watched if progress is None else progress),
        delay=2 if progress is None else 0,
        mininterval=0.5 if watched else 10,  # spares a log file
    )
