"""# TRANSITIONAL: see xdef._conventions.regions and xdef._verification.weights."""

from xdef._conventions import regions
from xdef._conventions.regions import Region, Regions  # noqa: F401
from xdef._verification.weights import Weighting, point_weights  # noqa: F401


def named_region(name: str) -> regions.BoxBounds:
    box = regions._named_box(name)  # noqa: SLF001
    axes = {"latitude": box.latitudes, "longitude": box.longitudes}
    return {k: slice(*v[0]) for k, v in axes.items() if len(v) == 1}
