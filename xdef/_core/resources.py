"""Every limit on the size of a job: its memory, its disk space and its counts.

A job is checked before it starts, so that a typing mistake such as ``members=10**9`` is refused
at once and not after hours. Each ``require_`` function raises an error that gives the size, the
limit and the caller's remedy. Free memory respects the limit of a container or a batch job.
"""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import psutil
from dask.utils import format_bytes

from xdef._core.errors import InputError, StorageError
from xdef._core.files import writing

# Each is at least ten times a very large use: thousands of members, decades of six-hour steps,
# and the paper's 7 walks.
MAX_MEMBERS, MAX_STEPS, MAX_WALKS = 100_000, 1_000_000, 1_000
# With more chunks than this, dask takes minutes and gigabytes only to build its graph.
MAX_LAZY_CHUNKS = 2_000_000
MAX_ARCHIVE_DEPTH = 3  # archives within archives

# Weather data compresses about tenfold at best. Masks compress far better, but they are small.
_MAX_COMPRESSION_RATIO = 100
_ALWAYS_UNPACKED_BYTES, _MAX_UNPACKED_BYTES = 2**28, 2**36

_PROCESS = Path("/proc/self")


class DiskSpaceError(StorageError, InputError):
    """The job is too large for the disk. It is both an OSError and a ValueError."""


def require_count(name: str, count: int, limit: int) -> None:
    """Refuse the argument ``name`` if its ``count`` is over ``limit``."""
    if count > limit:
        raise InputError(f"{name} is {count:,}, and the limit is {limit:,}.")


def require_memory(size: int, subject: str, remedy: str, fraction: float = 1.0) -> None:
    """Refuse to allocate ``size`` bytes if they exceed ``fraction`` of the free memory.

    ``subject`` opens the message, as in "This fit needs about", and ``remedy`` ends it.
    """
    free = available_memory()
    if size > fraction * free:
        raise InputError(
            f"{subject} {format_bytes(size)} of memory, and only {format_bytes(free)} is free. "
            f"{remedy}"
        )


def require_disk(path: Path, size: int, remedy: str) -> None:
    """Refuse to start writing ``size`` bytes to ``path`` if its disk cannot hold them."""
    with writing(path):
        free = free_disk(path)
    if size > free:
        raise DiskSpaceError(
            f"{path} needs up to {format_bytes(size)} more of disk space, and only "
            f"{format_bytes(free)} is free. {remedy}"
        )


def max_unpacked_bytes(archive_bytes: int) -> int:
    """Return the most that an archive of ``archive_bytes`` may unpack to."""
    by_ratio = max(_ALWAYS_UNPACKED_BYTES, _MAX_COMPRESSION_RATIO * archive_bytes)
    return min(_MAX_UNPACKED_BYTES, by_ratio)


def available_memory() -> int:
    """Return the free bytes of memory, within the limit of any container or batch job."""
    headrooms = (_headroom(folder, files) for folder, files in _memory_cgroups())
    return min([int(psutil.virtual_memory().available), *(n for n in headrooms if n is not None)])


def free_disk(path: Path) -> int:
    """Return the free bytes on the disk of ``path``, which need not exist yet."""
    path = path.resolve()
    return shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free


@dataclass(frozen=True)
class _CgroupFiles:
    """The names under which one version of Linux's control groups reports memory."""

    limit: str
    used: str
    # Cached files count as used, although the kernel drops them before it kills a process.
    cached: tuple[str, str]


_V1 = _CgroupFiles(
    "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
)
_V2 = _CgroupFiles("memory.max", "memory.current", ("active_file", "inactive_file"))


def _memory_cgroups() -> Iterator[tuple[Path, _CgroupFiles]]:
    """Yield this process's cgroup and its parents, since Slurm limits the job and not the task."""
    groups: dict[_CgroupFiles, PurePosixPath] = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups[_V1 if controllers else _V2] = PurePosixPath(group)
    for line in _text(_PROCESS / "mountinfo").splitlines():
        fields = line.split(" ")
        root, mount, kind, options = fields[3], Path(fields[4]), fields[-3], fields[-1]
        files = _V2 if kind == "cgroup2" else _V1
        is_memory = kind == "cgroup2" or (kind == "cgroup" and "memory" in options.split(","))
        if is_memory and files in groups:
            # A container mounts only its own branch of the tree.
            group_path = groups[files]
            is_inside = group_path.is_relative_to(root)
            below = group_path.relative_to(root) if is_inside else PurePosixPath()
            yield from ((mount / each, files) for each in (below, *below.parents))


def _headroom(folder: Path, files: _CgroupFiles) -> int | None:
    """Return the bytes that a cgroup may still allocate, or None if it has no limit."""
    limit = _text(folder / files.limit).strip()
    if not limit.isdigit():  # absent, or "max"
        return None
    figures = dict(line.split() for line in _text(folder / "memory.stat").splitlines())
    cached = sum(int(figures.get(name, 0)) for name in files.cached)
    used = int(_text(folder / files.used) or 0)
    return max(0, int(limit) - max(0, used - cached))


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:  # not Linux, or a cgroup that this user may not read
        return ""
