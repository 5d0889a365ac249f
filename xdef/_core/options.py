"""The defaults that hold for a whole program, and the progress bar that long jobs show."""

import os
import sys
from collections.abc import Sequence
from typing import Any

from xdef._core.errors import unknown

OPTIONS: dict[str, Any] = {"model": None, "catalogs": ()}


class set_options:
    """Set defaults for the rest of the program, or within a ``with`` block.

    Args:
        **options: Any of the following.

            - ``model``: The model for calls that name none, as a path, a packaged name or an
              `xdef.Model`. It takes precedence over the environment variable ``XDEF_MODEL``.
            - ``catalogs``: Intake catalog files, whose entries `xdef.open_dataset` then finds by
              name.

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
    """Return a tqdm progress bar on standard error.

    Args:
        progress: Whether to show it. With None it appears after two seconds, and only on a
            terminal or in a notebook.
        total: The number of units of work.
        label: The name of the job.
        unit: The name of one unit, such as "step".
        done: The units that an earlier run finished.
        items: An iterable for the bar to wrap. Without one, call the bar's ``update``.
    """
    from tqdm import tqdm

    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        items,
        total=total,
        initial=done,
        desc=label,
        unit=unit if total == 1 else f"{unit}s",
        bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} {unit} [{elapsed}<{remaining}{postfix}]",
        disable=not (interactive if progress is None else progress),
        delay=2 if progress is None else 0,
        mininterval=0.5 if interactive else 10,  # few lines in a log file
    )
