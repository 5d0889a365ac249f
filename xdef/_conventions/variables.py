"""The variables that xdef knows, and the names that they go by.

Other names of the variables that keep the data's own name and units in a forecast.

They matter where a field is asked for under another name, as a published model's inputs are.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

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


@dataclass(frozen=True)
class Variable:
    """A physical quantity under its WeatherBench 2 name."""

    name: str
    short: str
    units: str
    kind: Literal["upper", "surface", "constant"]
    aliases: str  # lower case, CF standard names included
    plausible: tuple[float, float] | None = None  # bounds on a field's mean
    non_negative: bool = False
    mirror: int = 1  # the sign that it takes when the hemispheres are swapped

    def channel(self, level: float | None) -> Channel:
        name = self.short if level is None else f"{self.short}{level:g}"
        if level is not None and name in _BY_ALIAS:  # u10 and t2 are near the ground
            name += "hPa"
        return Channel(name, self.name, level, self.units, self.non_negative)


PRECIPITATION = "total_precipitation"
_WIND, _AIR = (-150, 150), (150, 350)
# fmt: off
VARIABLES = {variable.name: variable for variable in (
    Variable("geopotential", "z", "m2 s-2", "upper", "gh hgt zg h geopotential_height"),
    Variable("temperature", "t", "K", "upper", "air ta tmp temp air_temperature", _AIR),
    Variable("u_component_of_wind", "u", "m s-1", "upper", "ua uwnd ugrd eastward_wind", _WIND),
    Variable("v_component_of_wind", "v", "m s-1", "upper", "va vwnd vgrd northward_wind", _WIND,
             mirror=-1),
    Variable("specific_humidity", "q", "kg kg-1", "upper", "hus shum spfh qv", (-1e-4, 0.05), True),
    Variable("relative_humidity", "r", "%", "upper", "hur rhum rh", (0, 150), True),
    Variable("vertical_velocity", "w", "Pa s-1", "upper",
             "wap omega vvel vertical_velocity_pressure lagrangian_tendency_of_air_pressure"),
    Variable("vorticity", "vo", "s-1", "upper", "relv atmosphere_relative_vorticity", mirror=-1),
    Variable("2m_temperature", "t2m", "K", "surface", "2t t2 tas tmp2m tmp_2maboveground", _AIR),
    Variable("10m_u_component_of_wind", "u10m", "m s-1", "surface",
             "u10 10u uas ugrd10m ugrd_10maboveground", _WIND),
    Variable("10m_v_component_of_wind", "v10m", "m s-1", "surface",
             "v10 10v vas vgrd10m vgrd_10maboveground", _WIND, mirror=-1),
    Variable("100m_u_component_of_wind", "u100m", "m s-1", "surface", "100u", _WIND),
    Variable("100m_v_component_of_wind", "v100m", "m s-1", "surface", "100v", _WIND, mirror=-1),
    Variable("mean_sea_level_pressure", "msl", "Pa", "surface",
             "mslp slp psl prmsl prmslmsl prmsl_meansealevel pressure_reduced_to_msl_msl "
             "air_pressure_at_mean_sea_level air_pressure_at_sea_level", (85e3, 110e3)),
    Variable("surface_pressure", "sp", "Pa", "surface",
             "ps psfc pressfc pres_surface pressure_surface surface_air_pressure", (40e3, 110e3)),
    Variable("total_column_water", "tcw", "kg m-2", "surface",
             "atmosphere_mass_content_of_water", (0, 150), True),
    Variable("total_column_water_vapour", "tcwv", "kg m-2", "surface",
             "pwat pr_wtr prw atmosphere_mass_content_of_water_vapor", (0, 150), True),
    Variable(PRECIPITATION, "tp", "m", "surface",
             "pr prate precip apcp apcp_surface prate_surface tprate mtpr avg_tprate precipitation "
             "mean_total_precipitation_rate precipitation_flux precipitation_amount "
             "tot_prec lwe_precipitation_rate lwe_thickness_of_precipitation_amount",
             (-1e-4, 0.2), True),
    Variable("land_sea_mask", "lsm", "1", "constant",
             "land sftlf land_binary_mask land_area_fraction"),
    Variable("orography", "orog", "m", "constant",
             "geopotential_at_surface surface_altitude surface_geopotential hgt_surface hgtsfc"),
    Variable("leaf_area_index", "lai", "1", "constant", ""),
    Variable("leaf_area_index_high_vegetation", "lai_hv", "1", "constant", ""),
    Variable("leaf_area_index_low_vegetation", "lai_lv", "1", "constant", ""),
    Variable("albedo", "al", "1", "constant", "fal forecast_albedo surface_albedo"),
)}
# fmt: on

_BY_ALIAS = {
    alias: variable
    for variable in VARIABLES.values()
    for alias in (variable.name, variable.short, *variable.aliases.split())
}
# CMIP and NCEP give near-surface fields the upper-air name, and the height elsewhere.
_AT_HEIGHT = {("t", 2): "t2m", ("u", 10): "u10m", ("v", 10): "v10m"}
_AT_HEIGHT |= {("u", 100): "u100m", ("v", 100): "v100m"}
# Names whose authors use other units than ours.
_OWN_UNITS = {
    name: units
    for units, names in {
        "m": "gh hgt zg geopotential_height",
        "m2 s-2": "geopotential_at_surface surface_geopotential",
        "kg m-2": "apcp apcp_surface tot_prec precipitation_amount",
        "kg m-2 s-1": "pr prate prate_surface tprate mtpr avg_tprate precipitation_flux "
        "mean_total_precipitation_rate",
        "m s-1": "lwe_precipitation_rate",
    }.items()
    for name in names.split()
}
_TOTAL = re.compile(r"(?:tp|total_precipitation)[_:]?(?:sum:)?(\d+)(?:h|hr)?")
_LEVEL_IN_NAME = re.compile(r"(.*?[a-z])_?(\d+(?:\.\d+)?)_?(hpa|mb)?")
_HEIGHT_IN_TEXT = re.compile(r"\b(\d+)[ -]?(?:m|metres?|meters?)\b")


def accumulation_hours(name: str) -> int | None:
    """The period that a name such as ``tp06`` or ``total_precipitation_6hr`` states."""
    match = _TOTAL.fullmatch(name.lower())
    return int(match[1]) or None if match else None


def implied_units(name: str) -> str:
    """The units that go with a name such as ``gh500``, where they are not its variable's."""
    split = _LEVEL_IN_NAME.fullmatch(name := _plain(name))
    return _OWN_UNITS.get(split[1] if split else name, "")


def _plain(name: str) -> str:
    name = re.sub(r"[\s-]+", "_", name.strip().lower())
    return re.sub(r"_?(isobaric|prs|height_above_ground)$", "", name)


def identify(
    name: str, attrs: Mapping[str, Any], on_pressure_levels: bool, height: float | None = None
) -> tuple[Variable | None, float | None]:
    """The variable that ``name`` stands for, and the level in hPa if the name holds one.

    ``height`` is the field's height above ground in metres, where a coordinate gives it.
    """
    name = _plain(name)
    if accumulation_hours(name):
        return VARIABLES[PRECIPITATION], None
    text = " ".join(str(attrs.get(key, "")) for key in ("long_name", "level_desc", "level")).lower()
    if height is None and (stated := _HEIGHT_IN_TEXT.search(text)):
        height = float(stated[1])
    if name == "pres" and "surface" in text:
        name = "sp"

    variable, level = _BY_ALIAS.get(name), None
    if variable is None and (split := _LEVEL_IN_NAME.fullmatch(name)):
        stem, level = _BY_ALIAS.get(re.sub("prs$", "", split[1])), float(split[2])
        if split[1] == "h" and level > 1000 and level % 100:  # h1012: waves of 10 to 12 seconds
            return None, None
        if stem is not None and stem.kind == "upper" and (level >= 10 or split[3]):  # v1 is no wind
            if level == height:  # ERA5's u100 is at 100 m, earth2studio's at 100 hPa
                return _near_surface(stem, height), None
            return stem, level / 100 if level > 1100 else level
    variable = variable or _BY_ALIAS.get(str(attrs.get("standard_name", "")).lower())
    if variable is None or variable.kind != "upper" or on_pressure_levels:
        return variable, None
    # ERA5 and NCEP call their orography z and hgt.
    at_surface = attrs.get("GRIB_typeOfLevel") == "surface" or "surface" in text
    if variable.short == "z" and at_surface:
        return VARIABLES["orography"], None
    if level is not None and height is None and level >= 50:
        return variable, level
    return _near_surface(variable, height), None


def _near_surface(variable: Variable, height: float | None) -> Variable | None:
    return _BY_ALIAS.get(_AT_HEIGHT.get((variable.short, round(height or 0)), ""))


def lookup(name: str) -> tuple[Variable | None, float | None]:
    """The variable and level that a user means by a bare name: ``z500``, ``geopotential``."""
    variable, level = identify(name, {}, on_pressure_levels=False)
    return (variable, level) if variable else identify(name, {}, on_pressure_levels=True)


def plausible_mean(channel: Channel) -> tuple[float, float] | None:
    """Bounds that the mean of any real field of ``channel`` keeps, where they are known."""
    known = VARIABLES.get(channel.variable) or meaning_of(channel)[0]
    if known is None or known.units != channel.units:
        return None
    if known.name == "geopotential" and channel.level:
        typical = typical_geopotential(channel.level)
        return 0.7 * typical - 4000, 1.3 * typical + 4000
    return known.plausible


def typical_geopotential(level: float) -> float:
    """In m2 s-2 at ``level`` hPa, for an atmosphere with a scale height of 7.2 km."""
    return 9.81 * 7200 * math.log(1013 / level)


def may_be_masked(channel: Channel) -> bool:
    """Whether NaN can mean that there is no such thing there, and not that data is missing."""
    return channel.variable not in VARIABLES
