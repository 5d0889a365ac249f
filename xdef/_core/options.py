"""Progress bars.

Settings that hold for a whole program.
"""

import os
import sys
from collections.abc import Sequence
from typing import Any

from xdef._core.errors import unknown

OPTIONS: dict[str, Any] = {"model": None, "catalogs": ()}


class set_options:
    """Set defaults, for good or within a ``with`` block.

    - ``model``: that of calls which name none, as a path, a packaged name or an `xdef.Model`. It
      comes before the ``XDEF_MODEL`` variable.
    - ``catalogs``: intake catalog files, whose entries `xdef.open_dataset` then finds by name.

    Examples:
        >>> with xdef.set_options(model="speedy"):
        ...     fc = xdef.open_dataset("speedy-sample").defens.rollout(steps=1, members=2)
        >>> fc.attrs["model"]
        'speedy'
    """

    def __init__(self, **options: Any) -> None:
        for key in options:
            if key not in OPTIONS:
                raise unknown("option", key, OPTIONS)
        if "catalogs" in options:
            paths: Sequence[Any] = options["catalogs"] or ()
            options["catalogs"] = (paths,) if isinstance(paths, str | os.PathLike) else tuple(paths)
        self._before = {key: OPTIONS[key] for key in options}
        OPTIONS.update(options)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        OPTIONS.update(self._before)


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
