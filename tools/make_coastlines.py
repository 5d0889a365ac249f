"""Makes the package's coastlines from Natural Earth's land outlines, which are public domain.

The npm package world-atlas carries Natural Earth 4.1.0 as TopoJSON:

    npm pack world-atlas@2.0.2
    python tools/make_coastlines.py world-atlas-2.0.2.tgz
"""

import json
import sys
import tarfile
from pathlib import Path

import numpy as np

OUT = Path(__file__).parents[1] / "xdef" / "_plots" / "coastlines.npz"


def coastlines(topology):
    """Yield each coastline as rows of longitude and latitude, with no jump at the date line."""
    transform = topology["transform"]
    for steps in topology["arcs"]:
        points = np.cumsum(steps, axis=0) * transform["scale"] + transform["translate"]
        points = points[points[:, 1] > -89]  # Antarctica's polygon closes around the pole
        if len(points) > 1:
            longitudes = np.unwrap(points[:, 0], period=360)
            points[:, 0] = longitudes - 360 * np.round(longitudes.mean() / 360)
            yield points


arrays = {}
with tarfile.open(sys.argv[1]) as archive:
    for scale in ("50m", "110m"):
        lines = list(coastlines(json.load(archive.extractfile(f"package/land-{scale}.json"))))
        arrays[f"hundredths_{scale}"] = np.round(100 * np.concatenate(lines)).astype("int16")
        arrays[f"ends_{scale}"] = np.cumsum([len(line) for line in lines], dtype="int32")
np.savez_compressed(OUT, **arrays)
print(f"{OUT.name}: {OUT.stat().st_size / 1000:.0f} kB")
