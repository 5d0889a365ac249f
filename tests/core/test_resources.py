"""Limits on memory, against cgroup trees laid out as Slurm and containers lay them out."""

import shutil
from types import SimpleNamespace

import psutil
import pytest

from xdef._core import resources

JOB = "slurm/uid_1000/job_42"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Makes a machine with 1000 free bytes from its cgroup's line, its mount and their files."""
    monkeypatch.setattr(resources, "_PROCESS", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=1000))

    def make(membership, mount, files, root="/"):
        (tmp_path / "cgroup").write_text(f"3:cpuset:/elsewhere\n{membership}\n")
        (tmp_path / "mountinfo").write_text(
            "23 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
            f"36 23 0:33 {root} {tmp_path}/tree rw,relatime shared:9 - {mount}\n"
        )
        for name, content in files.items():
            (path := tmp_path / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{content}\n")

    return make


def test_a_version_2_job_is_limited_above_its_task(machine):
    files = {
        f"{JOB}/step_0/task_0/memory.max": "max",
        f"{JOB}/step_0/memory.max": 700,
        f"{JOB}/step_0/memory.current": 100,
        f"{JOB}/memory.max": 800,
        f"{JOB}/memory.current": 500,
        f"{JOB}/memory.stat": "anon 380\nactive_file 20\ninactive_file 100",
    }
    machine(f"0::/{JOB}/step_0/task_0", "cgroup2 cgroup2 rw", files)
    assert resources.available_memory() == 800 - 380


def test_a_version_1_job(machine):
    files = {
        f"{JOB}/step_0/memory.limit_in_bytes": 2**63 - 4096,
        f"{JOB}/memory.limit_in_bytes": 600,
        f"{JOB}/memory.usage_in_bytes": 250,
        f"{JOB}/memory.stat": "inactive_file 1\ntotal_inactive_file 50",
    }
    machine(f"4:memory:/{JOB}/step_0", "cgroup cgroup rw,memory", files)
    assert resources.available_memory() == 400


@pytest.mark.parametrize(("limit", "left"), [(300, 200), (5000, 1000), (50, 0)])
def test_a_container_mounts_only_its_own_branch(machine, limit, left):
    files = {"memory.limit_in_bytes": limit, "memory.usage_in_bytes": 100}
    machine("4:memory:/docker/abc", "cgroup cgroup rw,memory", files, root="/docker/abc")
    assert resources.available_memory() == left


def test_a_system_with_no_cgroups(machine):
    assert resources.available_memory() == 1000


def test_free_disk_of_a_folder_that_is_yet_to_be_made(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", {tmp_path: SimpleNamespace(free=7)}.get)
    assert resources.free_disk(tmp_path / "new" / "fc.zarr") == 7
