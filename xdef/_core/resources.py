"""How much memory and disk this process may still take."""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import psutil
from dask.utils import format_bytes

from xdef._core.errors import StorageError
from xdef._core.files import writing

_PROCESS = Path("/proc/self")


@dataclass(frozen=True)
class _Accounts:
    """What one version of cgroups calls its figures."""

    limit: str
    used: str
    # Cached files count as used, though the kernel drops them before it kills anything.
    cached: tuple[str, str]


_V1 = _Accounts(
    "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
)
_V2 = _Accounts("memory.max", "memory.current", ("active_file", "inactive_file"))


def available_memory() -> int:
    """Free bytes, within the limit of a container or batch job where there is one."""
    left = (_headroom(folder, accounts) for folder, accounts in _memory_cgroups())
    return min([int(psutil.virtual_memory().available), *(n for n in left if n is not None)])


def free_disk(path: Path) -> int:
    """Free bytes on the disk that holds ``path``, or that would once its folders are made."""
    path = path.resolve()
    return shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free


def require_disk(path: Path, size: int, remedy: str) -> None:
    """Refuse to begin writing ``size`` bytes that cannot fit."""
    with writing(path):
        free = free_disk(path)
    if size > free:
        raise StorageError(
            f"{path} needs up to {format_bytes(size)} more, and its disk has {format_bytes(free)} "
            f"free. {remedy}"
        )


def _memory_cgroups() -> Iterator[tuple[Path, _Accounts]]:
    """This process's cgroup and all above it: Slurm limits the job, and runs tasks below it."""
    groups: dict[_Accounts, PurePosixPath] = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups[_V1 if controllers else _V2] = PurePosixPath(group)
    for line in _text(_PROCESS / "mountinfo").splitlines():
        fields = line.split(" ")
        root, mount, kind, options = fields[3], Path(fields[4]), fields[-3], fields[-1]
        accounts = _V2 if kind == "cgroup2" else _V1
        is_memory = kind == "cgroup2" or (kind == "cgroup" and "memory" in options.split(","))
        if is_memory and accounts in groups:
            # A container mounts only its own branch of the tree.
            own = groups[accounts]
            below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
            yield from ((mount / each, accounts) for each in (below, *below.parents))


def _headroom(folder: Path, accounts: _Accounts) -> int | None:
    limit = _text(folder / accounts.limit).strip()
    if not limit.isdigit():  # absent, or "max"
        return None
    figures = dict(line.split() for line in _text(folder / "memory.stat").splitlines())
    cached = sum(int(figures.get(name, 0)) for name in accounts.cached)
    used = int(_text(folder / accounts.used) or 0)
    return max(0, int(limit) - max(0, used - cached))


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:  # not Linux, or a cgroup that is closed to us
        return ""
