"""The colours of lines and fills."""

import functools
from importlib import metadata

import numpy as np
from matplotlib.colors import Colormap, ListedColormap

# Okabe and Ito's, which are safe for colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
MEMBER, MEAN, TRUTH = "0.6", BLUE, VERMILION

# cmocean's maps (Thyng et al., 2016), each less its darkest part, where black lines would vanish.
PALETTES = {
    "plain": ("deep", 0.75, 0.0),
    "height": ("haline", 0.28, 1.0),
    "pressure": ("delta", 0.22, 0.78),
    "temperature": ("thermal", 0.2, 1.0),
    "rain": ("rain", 0.08, 0.95),
    "moisture": ("tempo", 0.0, 0.85),
    "speed": ("speed", 0.0, 0.85),
    "signed": ("curl", 0.1, 0.9),
    "difference": ("balance", 0.1, 0.9),
    "spread": ("amp", 0.0, 0.75),
    "probability": ("dense", 0.0, 0.75),
}


def palette(name: str) -> Colormap:
    source, start, stop = PALETTES[name]
    return ListedColormap(_cmocean(source)(np.linspace(start, stop, 256)), name)


@functools.cache
def _cmocean(name: str) -> Colormap:
    """From its table: importing cmocean 4 makes calls that matplotlib 3.11 deprecates."""
    table = metadata.distribution("cmocean").locate_file(f"cmocean/rgb/{name}-rgb.txt")
    return ListedColormap(np.loadtxt(str(table)))
