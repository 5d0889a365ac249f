"""Settings that hold for a whole program."""

import os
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
