"""One job in a process of its own, which prints its seconds and its peak memory in MB."""

import json
import sys
from pathlib import Path

import xdef
from benchmarks.speed.timing import seconds, state

kind, folder, *sizes = sys.argv[1:]
if kind == "store":
    ds, (members, steps) = state(), map(int, sizes)
    ds.defens.rollout(1, 16, model="starter", store=Path(folder) / "warm.zarr")
    taken = seconds(
        lambda: ds.defens.rollout(steps, members, model="starter", store=Path(folder) / "fc.zarr")
    )
else:
    config = {"calibration": {"perturbers": ["diffusion"]}}
    taken = seconds(lambda: xdef.fit(folder, preset="tiny", config=config, progress=False))
# Not getrusage, whose peak a process inherits from its parent.
peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
print(json.dumps([taken, int(peak.split()[1]) / 1024]))
