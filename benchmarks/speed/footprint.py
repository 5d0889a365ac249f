"""One job in a process of its own, which prints its seconds and its peak memory in MB."""

import json
import sys
from pathlib import Path

import xdef
from benchmarks.speed.timing import resident_megabytes, seconds, state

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
print(json.dumps([taken, resident_megabytes()]))
