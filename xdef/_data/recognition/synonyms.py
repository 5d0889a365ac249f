"""Other names of the variables that keep the data's own name and units in a forecast.

They matter where a field is asked for under another name, as a published model's inputs are.
"""

import re
from dataclasses import dataclass

from xdef._core.channel import Channel


@dataclass(frozen=True)
class Quantity:
    """``names`` are WeatherBench 2's, then ECMWF's and earth2studio's, who use ``units``."""

    names: str
    units: str
    aloft: bool = False
    plausible: tuple[float, float] | None = None  # bounds on a field's mean

    @property
    def name(self) -> str:
        return self.names.split()[0]


def _kelvin(names: str) -> Quantity:
    return Quantity(names, "K", plausible=(150, 350))


def _share(names: str) -> Quantity:
    return Quantity(names, "1", plausible=(-0.5, 1.5))


_FLUX, _LAYERS = "W m-2", (1, 2, 3, 4)
_QUANTITIES = (
    Quantity("divergence d", "s-1", aloft=True),
    Quantity("potential_vorticity pv", "K m2 kg-1 s-1", aloft=True),
    Quantity("wind_speed ws", "m s-1", aloft=True),
    Quantity("10m_wind_speed si10 10si ws10m", "m s-1"),
    _kelvin("2m_dewpoint_temperature d2m 2d"),
    _kelvin("sea_surface_temperature sst tos"),
    _kelvin("skin_temperature skt"),
    *(_kelvin(f"soil_temperature_level_{n} stl{n}") for n in _LAYERS),
    *(_share(f"volumetric_soil_water_layer_{n} swvl{n}") for n in _LAYERS),
    _share("sea_ice_cover siconc ci sic"),
    _share("total_cloud_cover tcc clt"),
    _share("high_cloud_cover hcc"),
    _share("medium_cloud_cover mcc"),
    _share("low_cloud_cover lcc"),
    _share("high_vegetation_cover cvh"),
    _share("low_vegetation_cover cvl"),
    _share("lake_cover cl"),
    Quantity("boundary_layer_height blh", "m"),
    Quantity("snow_depth sd", "m"),  # of water
    Quantity("total_column_cloud_liquid_water tclw", "kg m-2"),
    Quantity("total_column_cloud_ice_water tciw", "kg m-2"),
    Quantity("toa_incident_solar_radiation tisr", "J m-2"),
    Quantity("top_net_thermal_radiation ttr", "J m-2"),
    Quantity("mean_surface_latent_heat_flux mslhf avg_slhtf", _FLUX),
    Quantity("mean_surface_sensible_heat_flux msshf avg_ishf", _FLUX),
    Quantity("mean_surface_net_long_wave_radiation_flux msnlwrf avg_snlwrf", _FLUX),
    Quantity("mean_surface_net_short_wave_radiation_flux msnswrf avg_snswrf", _FLUX),
    Quantity("mean_top_downward_short_wave_radiation_flux mtdwswrf avg_tdswrf", _FLUX),
    Quantity("mean_top_net_long_wave_radiation_flux mtnlwrf avg_tnlwrf", _FLUX),
    Quantity("mean_top_net_short_wave_radiation_flux mtnswrf avg_tnswrf", _FLUX),
    Quantity("mean_vertically_integrated_moisture_divergence mvimd avg_vimdf", "kg m-2 s-1"),
    Quantity("soil_type slt", ""),
    Quantity("type_of_high_vegetation tvh", ""),
    Quantity("type_of_low_vegetation tvl", ""),
    Quantity("angle_of_sub_gridscale_orography anor", "radians"),
    Quantity("anisotropy_of_sub_gridscale_orography isor", ""),
    Quantity("slope_of_sub_gridscale_orography slor", ""),
    Quantity("standard_deviation_of_orography sdor", "m"),
    Quantity("standard_deviation_of_filtered_subgrid_orography sdfor", "m"),
)
_BY_NAME = {name: quantity for quantity in _QUANTITIES for name in quantity.names.split()}
_FLAT = re.compile(r"([a-z_]*?[a-z])_?(\d{2,4})")


def meaning(name: str) -> tuple[Quantity | None, float | None]:
    """The quantity that a name stands for, and the level in hPa if the name holds one."""
    name = name.lower()
    if name not in _BY_NAME and (flat := _FLAT.fullmatch(name)):
        stem = _BY_NAME.get(flat[1])
        return (stem, float(flat[2])) if stem and stem.aloft else (None, None)
    return _BY_NAME.get(name), None


def meaning_of(channel: Channel) -> tuple[Quantity | None, float | None]:
    quantity, level = meaning(channel.variable)
    level = level or channel.level
    fits = quantity is not None and (quantity.aloft or level is None)  # CMIP's cl is no lake
    return (quantity, level) if fits else (None, None)
