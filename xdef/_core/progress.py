"""Progress bars."""

import sys
from typing import Any


def progress_bar(
    progress: bool | None, total: int, label: str, unit: str, done: int = 0, items: Any = None
) -> Any:
    """A bar on standard error. By default it shows on a terminal, once a job has taken a while."""
    from tqdm import tqdm

    return tqdm(
        items,
        total=total,
        initial=done,
        desc=label,
        unit=f" {unit}s",
        disable=None if progress is None else not progress,
        delay=2 if progress is None else 0,
        mininterval=0.2 if sys.stderr.isatty() else 10,  # spares a log file
    )
