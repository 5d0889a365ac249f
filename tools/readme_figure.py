"""Draws the README's figure from the packaged ERA5 state and model. It needs xdef[maps]."""

from pathlib import Path

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
from PIL import Image

import xdef

OUT = Path(__file__).parents[1] / "docs" / "figures" / "ensemble.png"
LEAD = "96h"

forecast = xdef.open_dataset("era5-sample").defens.rollout(40, 64, model="starter", seed=0)
plot = forecast.defens.plot

figure = plt.figure(figsize=(11, 6.6), dpi=120, layout="constrained")
top, bottom = figure.subfigures(2, height_ratios=(1.6, 1))
member, members, cold = top.subplots(1, 3, subplot_kw={"projection": ccrs.Orthographic(-30, 58)})
top.suptitle("64 forecasts from ERA5 of 2 January 1959, by the small packaged model\n", size=13)

plot.snapshots("z500", lead=LEAD, ax=member, title="One member on day 4:\n500 hPa height")
plot.spaghetti(
    "z500",
    threshold=5400 * 9.80665,
    lead=LEAD,
    ax=members,
    title="Every member:\nthe 540 dam contour",
)
members.get_legend().remove()
plot.probability(
    "t850",
    below=268.15,
    lead=LEAD,
    ax=cold,
    title="The chance of cold air:\nunder \N{MINUS SIGN}5 °C at 850 hPa",
)
plot.plume(
    "t850", latitude=53.4, longitude=0, ax=bottom.subplots(), title="850 hPa over eastern England"
)

figure.savefig(OUT)
Image.open(OUT).convert("RGB").quantize(255, dither=Image.Dither.NONE).save(OUT, optimize=True)
print(f"{OUT.name}: {OUT.stat().st_size / 1000:.0f} kB")
