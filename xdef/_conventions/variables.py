"""The table of the variables that xdef knows, and the one look-up of a name in it.

Each row of `TABLE` holds the facts about one variable: its names in the common archives, its
units, its plausible range and its GRIB short name. `resolve` finds the row for a name, and the
pressure level if the name includes one, as ``z500`` does.

Rows are of two sorts. A *standardised* variable, such as geopotential, is renamed and converted
to the table's units before a model sees it, so a model that was trained on one archive runs on
another. Any other variable, such as sea surface temperature, keeps the data's own name and units
in a forecast. Its row matters when the variable is asked for under a different name, as the
inputs of a published model are.
"""

import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

from xdef._conventions import units
from xdef._core.channel import Channel

PRECIPITATION = "total_precipitation"
SNOW_THICKNESS = "snow_thickness"


@dataclass(frozen=True, eq=False)
class Variable:
    """One row of the table.

    Attributes:
        name: The name in WeatherBench 2.
        short: The short name, to which a level is appended to name a channel: ``z`` in ``z500``.
        units: The units in WeatherBench 2, or else in ECMWF's archive.
        kind: Whether the variable lies on pressure levels, is a single field, or never changes.
        aliases: Its other names, CF standard names included, in lower case and parted by spaces.
        standardised: Whether xdef renames the variable and converts it to ``units``.
        plausible: The bounds of the mean of any real field, in ``units``.
        non_negative: Whether it cannot be below zero.
        mirror: The sign that it takes when the two hemispheres are swapped.
        accumulated: Whether its values are totals over an interval, or the rates of such totals.
        statistic: For an extreme over time, the method and the variable that it is taken of.
        direction: Whether it is a compass direction, so that 359 and 1 degrees are close.
        published: Whether published models take it in ``units``. If not, they get the data's units.
        bridge: The constant that converts between units of different dimensions: ``"gravity"``
            between height and geopotential, and ``"water"`` between a mass of water and its depth.
        grib: The ecCodes short name that it is exported under, if WMO's tables have it.
        alias_units: The aliases that imply other units than ``units``, listed by those units.
    """

    name: str
    short: str
    units: str
    kind: Literal["upper", "surface", "constant"] = "surface"
    aliases: str = ""
    standardised: bool = False
    plausible: tuple[float, float] | None = None
    non_negative: bool = False
    mirror: int = 1
    accumulated: bool = False
    statistic: tuple[Literal["maximum", "minimum"], str] | None = None
    direction: bool = False
    published: bool = True
    bridge: Literal["", "gravity", "water"] = ""
    grib: str = ""
    alias_units: Mapping[str, str] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """Every name of the variable."""
        other_units = " ".join(self.alias_units.values())
        return [self.name, self.short, *self.aliases.split(), *other_units.split()]

    def channel(self, level: float | None) -> Channel:
        """Return the channel of a standardised variable at ``level`` hPa."""
        name = self.short if level is None else f"{self.short}{level:g}"
        if level is not None and name in _STANDARDISED:  # u10 and t2 are near the ground
            name += "hPa"
        return Channel(name, self.name, level, self.units, self.non_negative)


_WIND, _KELVIN = (-150, 150), (150, 350)
_LAYERS = (1, 2, 3, 4)
_standard = partial(Variable, standardised=True)
_wind = partial(_standard, units="m s-1", plausible=_WIND)
_column_water = partial(
    _standard, units="kg m-2", plausible=(0, 150), non_negative=True, bridge="water"
)
_temperature = partial(Variable, units="K", plausible=_KELVIN)
_fraction = partial(Variable, units="1", plausible=(-0.5, 1.5))
_flux = partial(Variable, units="W m-2")
_as_stored = partial(Variable, published=False)
_water = partial(_as_stored, units="m", accumulated=True, non_negative=True, bridge="water")
_energy = partial(_as_stored, units="J m-2", accumulated=True)
_direction = partial(_as_stored, units="degree", direction=True)

# fmt: off
TABLE = (
    # Standardised, on pressure levels
    _standard("geopotential", "z", "m2 s-2", "upper", "h", bridge="gravity", grib="z",
              alias_units={"m": "gh hgt zg geopotential_height"}),
    _standard("temperature", "t", "K", "upper", "air ta tmp temp air_temperature",
              plausible=_KELVIN, grib="t"),
    _wind("u_component_of_wind", "u", kind="upper", aliases="ua uwnd ugrd eastward_wind", grib="u"),
    _wind("v_component_of_wind", "v", kind="upper", aliases="va vwnd vgrd northward_wind", grib="v",
          mirror=-1),
    _standard("specific_humidity", "q", "kg kg-1", "upper", "hus shum spfh qv",
              plausible=(-1e-4, 0.05), non_negative=True, grib="q"),
    _standard("relative_humidity", "r", "%", "upper", "hur rhum rh",
              plausible=(0, 150), non_negative=True, grib="r"),
    _standard("vertical_velocity", "w", "Pa s-1", "upper",
              "wap omega vvel vertical_velocity_pressure lagrangian_tendency_of_air_pressure",
              grib="w"),
    _standard("vorticity", "vo", "s-1", "upper", "relv atmosphere_relative_vorticity",
              mirror=-1, grib="vo"),

    # Standardised, single fields
    _standard("2m_temperature", "t2m", "K", aliases="2t t2 tas tmp2m tmp_2maboveground",
              plausible=_KELVIN, grib="2t"),
    _wind("10m_u_component_of_wind", "u10m", aliases="u10 10u uas ugrd10m ugrd_10maboveground",
          grib="10u"),
    _wind("10m_v_component_of_wind", "v10m", aliases="v10 10v vas vgrd10m vgrd_10maboveground",
          grib="10v", mirror=-1),
    _wind("100m_u_component_of_wind", "u100m", aliases="100u", grib="u"),
    _wind("100m_v_component_of_wind", "v100m", aliases="100v", grib="v", mirror=-1),
    _standard("mean_sea_level_pressure", "msl", "Pa", plausible=(85e3, 110e3), grib="msl",
              aliases="mslp slp psl prmsl prmslmsl prmsl_meansealevel pressure_reduced_to_msl_msl "
                      "air_pressure_at_mean_sea_level air_pressure_at_sea_level"),
    _standard("surface_pressure", "sp", "Pa", plausible=(40e3, 110e3), grib="sp",
              aliases="ps psfc pressfc pres_surface pressure_surface surface_air_pressure"),
    _column_water("total_column_water", "tcw", grib="tcw",
                  aliases="atmosphere_mass_content_of_water"),
    _column_water("total_column_water_vapour", "tcwv", grib="tcwv",
                  aliases="pwat pr_wtr prw atmosphere_mass_content_of_water_vapor"),
    _standard(PRECIPITATION, "tp", "m", plausible=(-1e-4, 0.2), non_negative=True,
              accumulated=True, bridge="water", grib="tp",
              aliases="precip precipitation lwe_thickness_of_precipitation_amount",
              alias_units={"kg m-2": "apcp apcp_surface tot_prec precipitation_amount",
                           "kg m-2 s-1": "pr prate prate_surface tprate mtpr avg_tprate "
                                         "precipitation_flux mean_total_precipitation_rate",
                           "m s-1": "lwe_precipitation_rate"}),

    # Standardised constants
    _standard("land_sea_mask", "lsm", "1", "constant",
              "land sftlf land_binary_mask land_area_fraction"),
    _standard("orography", "orog", "m", "constant", "surface_altitude hgt_surface hgtsfc",
              bridge="gravity",
              alias_units={"m2 s-2": "geopotential_at_surface surface_geopotential"}),
    _standard("leaf_area_index", "lai", "1", "constant"),
    _standard("leaf_area_index_high_vegetation", "lai_hv", "1", "constant"),
    _standard("leaf_area_index_low_vegetation", "lai_lv", "1", "constant"),
    _standard("albedo", "al", "1", "constant", "fal forecast_albedo surface_albedo"),

    # The rest keep the data's own name and units.
    Variable("divergence", "d", "s-1", "upper", grib="d"),
    Variable("potential_vorticity", "pv", "K m2 kg-1 s-1", "upper", grib="pv"),
    Variable("wind_speed", "ws", "m s-1", "upper", grib="ws"),
    Variable("10m_wind_speed", "si10", "m s-1", aliases="10si 10ws ws10m", grib="10si"),
    _temperature("2m_dewpoint_temperature", "d2m", aliases="2d", grib="2d"),
    _temperature("sea_surface_temperature", "sst", aliases="tos", grib="sst"),
    _temperature("skin_temperature", "skt", grib="skt"),
    *(_temperature(f"soil_temperature_level_{n}", f"stl{n}") for n in _LAYERS),
    *(_fraction(f"volumetric_soil_water_layer_{n}", f"swvl{n}") for n in _LAYERS),
    _fraction("sea_ice_cover", "siconc", aliases="ci sic", grib="ci"),
    _fraction("total_cloud_cover", "tcc", aliases="clt", grib="tcc"),
    _fraction("high_cloud_cover", "hcc", grib="hcc"),
    _fraction("medium_cloud_cover", "mcc", grib="mcc"),
    _fraction("low_cloud_cover", "lcc", grib="lcc"),
    _fraction("high_vegetation_cover", "cvh"),
    _fraction("low_vegetation_cover", "cvl"),
    _fraction("lake_cover", "cl"),
    Variable("boundary_layer_height", "blh", "m", grib="blh"),
    Variable("thickness", "thickness", "m", bridge="gravity"),
    Variable("snow_depth", "sd", "m", bridge="water", grib="sd",  # as melted water
             alias_units={"kg m-2": "sdwe weasd snw"}),
    _as_stored(SNOW_THICKNESS, "sde", "m", aliases="snod snd surface_snow_thickness", grib="sde"),
    _as_stored("2m_relative_humidity", "r2", "%", aliases="2r rh2m hurs", plausible=(0, 150)),
    _as_stored("visibility", "vis", "m", aliases="visibility_in_air"),
    _as_stored("10m_wind_gust", "i10fg", "m s-1", grib="i10fg",
               aliases="gust instantaneous_10m_wind_gust wind_speed_of_gust"),
    Variable("total_column_cloud_liquid_water", "tclw", "kg m-2", grib="tclw"),
    Variable("total_column_cloud_ice_water", "tciw", "kg m-2", grib="tciw"),
    _flux("mean_surface_latent_heat_flux", "mslhf", aliases="avg_slhtf"),
    _flux("mean_surface_sensible_heat_flux", "msshf", aliases="avg_ishf"),
    _flux("mean_surface_net_long_wave_radiation_flux", "msnlwrf", aliases="avg_snlwrf"),
    _flux("mean_surface_net_short_wave_radiation_flux", "msnswrf", aliases="avg_snswrf"),
    _flux("mean_top_downward_short_wave_radiation_flux", "mtdwswrf", aliases="avg_tdswrf"),
    _flux("mean_top_net_long_wave_radiation_flux", "mtnlwrf", aliases="avg_tnlwrf"),
    _flux("mean_top_net_short_wave_radiation_flux", "mtnswrf", aliases="avg_tnswrf"),
    Variable("mean_vertically_integrated_moisture_divergence", "mvimd", "kg m-2 s-1",
             aliases="avg_vimdf"),
    Variable("soil_type", "slt", ""),
    Variable("type_of_high_vegetation", "tvh", ""),
    Variable("type_of_low_vegetation", "tvl", ""),
    Variable("angle_of_sub_gridscale_orography", "anor", "radians"),
    Variable("anisotropy_of_sub_gridscale_orography", "isor", ""),
    Variable("slope_of_sub_gridscale_orography", "slor", ""),
    Variable("standard_deviation_of_orography", "sdor", "m"),
    Variable("standard_deviation_of_filtered_subgrid_orography", "sdfor", "m"),

    # Extremes over an interval
    _as_stored("maximum_2m_temperature", "mx2t", "K", plausible=_KELVIN, grib="2t",
               aliases="mx2t3 mx2t6 mx2t24 tasmax tmax tmax_2m", statistic=("maximum", "t2m")),
    _as_stored("minimum_2m_temperature", "mn2t", "K", plausible=_KELVIN, grib="2t",
               aliases="mn2t3 mn2t6 mn2t24 tasmin tmin tmin_2m", statistic=("minimum", "t2m")),
    _as_stored("maximum_10m_wind_gust", "fg10", "m s-1", grib="i10fg",
               aliases="10fg 10fg3 10fg6 fg10_3 fg310 p10fg6 vmax_10m",
               statistic=("maximum", "i10fg")),

    # Totals over an interval, or their rates
    _water("convective_precipitation", "cp", grib="cp",
           alias_units={"kg m-2": "acpcp", "kg m-2 s-1": "cprat prc"}),
    _water("large_scale_precipitation", "lsp", grib="lsp", alias_units={"kg m-2": "ncpcp"}),
    _water("snowfall", "sf", grib="sf", alias_units={"kg m-2 s-1": "prsn"}),
    _water("snowmelt", "smlt"),
    _water("runoff", "ro"),
    _water("surface_runoff", "sro"),
    _water("sub_surface_runoff", "ssro"),
    _water("evaporation", "e", non_negative=False),
    _water("potential_evaporation", "pev", non_negative=False),
    _energy("toa_incident_solar_radiation", "tisr", non_negative=True, published=True, grib="tisr"),
    _energy("top_net_thermal_radiation", "ttr", published=True, grib="ttr"),
    _energy("top_net_solar_radiation", "tsr", non_negative=True, grib="tsr"),
    _energy("surface_solar_radiation_downwards", "ssrd", non_negative=True, grib="ssrd",
            alias_units={"W m-2": "rsds dswrf sdswrf avg_sdswrf msdwswrf"}),
    _energy("surface_thermal_radiation_downwards", "strd", non_negative=True, grib="strd",
            alias_units={"W m-2": "rlds dlwrf sdlwrf avg_sdlwrf msdwlwrf"}),
    _energy("total_sky_direct_solar_radiation_at_surface", "fdir", non_negative=True),
    _energy("surface_net_solar_radiation", "ssr", non_negative=True, grib="ssr"),
    _energy("surface_net_thermal_radiation", "str", grib="str"),
    _energy("surface_sensible_heat_flux", "sshf", grib="sshf"),
    _energy("surface_latent_heat_flux", "slhf", grib="slhf"),

    # Directions
    _direction("wind_direction", "wdir", kind="upper", aliases="wind_from_direction", grib="wdir"),
    _direction("10m_wind_direction", "wdir10", aliases="10wdir wdir10m wd10m", grib="10wdir"),
    _direction("mean_wave_direction", "mwd"),
    _direction("mean_direction_of_wind_waves", "mdww", aliases="wvdir"),
    _direction("mean_direction_of_total_swell", "mdts", aliases="swdir"),
    _direction("primary_wave_direction", "dirpw"),
)
# fmt: on

# The standardised variables, by the name that their channels carry.
VARIABLES = {row.name: row for row in TABLE if row.standardised}
_STANDARDISED = {name: row for row in TABLE if row.standardised for name in row.names}
_OTHERS = {name: row for row in TABLE if not row.standardised for name in row.names}
_ALIAS_UNITS = {
    name: implied
    for row in TABLE
    for implied, names in row.alias_units.items()
    for name in names.split()
}
# CMIP and NCEP give a near-surface field the upper-air name, and state its height separately.
_AT_HEIGHT = {("t", 2): "t2m", ("u", 10): "u10m", ("v", 10): "v10m"}
_AT_HEIGHT |= {("u", 100): "u100m", ("v", 100): "v100m"}

_PERIOD_IN_NAME = re.compile(r"(?:tp|total_precipitation)[_:]?(?:sum:)?(\d+)(?:h|hr)?")
_LEVEL_IN_NAME = re.compile(r"(.*?[a-z])_?(\d+(?:\.\d+)?)_?(hpa|mb)?")
_WHOLE_LEVEL_IN_NAME = re.compile(r"([a-z_]*?[a-z])_?(\d{2,4})")
# ecCodes calls a mean of 2t avg_2t, and station tables call a maximum t2m_max.
_STATISTIC_IN_NAME = re.compile(r"(?:avg|max|min)_(.+)|(.+)_(?:mean|max|min)")
_DIRECTION_STANDARD_NAME = re.compile(r"_(from|to)_direction|^direction_of_")
_DIRECTION_IN_TEXT = re.compile(r"(?<![a-z])direction(?![a-z])(?!.*(spread|width|deviation))")
_SNOW_STAKE_UNITS = r"cm|centimet(er|re)s?|in|inch(es)?"
_HEIGHT_IN_TEXT = re.compile(r"\b(\d+)[ -]?(?:m|metres?|meters?)\b")


class Identity(NamedTuple):
    """A row of the table, or None for an unknown variable, and a pressure level in hPa."""

    variable: Variable | None = None
    level: float | None = None

    @property
    def if_standardised(self) -> "Identity":
        """This identity if its variable is standardised, and otherwise an unknown one."""
        return self if self.variable and self.variable.standardised else Identity()


def resolve(
    name: str,
    attrs: Mapping[Any, Any] | None = None,
    on_pressure_levels: bool | None = None,
    height: float | None = None,
) -> Identity:
    """Find the variable that a name stands for, and the level if the name includes one.

    Args:
        name: The name in a file, or as a user typed it.
        attrs: The variable's attributes, whose standard name and long name may settle what it is.
        on_pressure_levels: Whether the variable has a pressure coordinate. Without one, ``t`` is
            not the upper-air temperature. None, for a typed name, allows either.
        height: The height above the ground in metres, if a coordinate gives it.

    Examples:
        >>> variable, level = resolve("gh500")
        >>> variable.name, level
        ('geopotential', 500.0)
        >>> resolve("t", on_pressure_levels=False, height=2).variable.name
        '2m_temperature'
    """
    for has_levels in (False, True) if on_pressure_levels is None else (on_pressure_levels,):
        identity = _resolve_standardised(_normalised(name), attrs or {}, has_levels, height)
        if identity.variable:
            return identity
    return _resolve_other(name)


def of_channel(channel: Channel) -> Identity:
    """Return the row of the table that describes a channel, and the channel's level."""
    if channel.variable in VARIABLES:
        return Identity(VARIABLES[channel.variable], channel.level)
    variable, level = _resolve_other(channel.variable)
    level = level or channel.level
    # A single field is never on levels. CMIP's cl, which is, means cloud and not lake cover.
    fits = variable is not None and (variable.kind == "upper" or level is None)
    return Identity(variable, level) if fits else Identity()


def underlying(channel: Channel) -> Identity:
    """Return the variable that a channel is a mean or an extreme of, or else its own variable.

    Examples:
        >>> underlying(Channel("mx2t", "mx2t", None, "K")).variable.name
        '2m_temperature'
    """
    identity = of_channel(channel)
    if identity.variable:
        return resolve(identity.variable.statistic[1]) if identity.variable.statistic else identity
    if split := _STATISTIC_IN_NAME.fullmatch(channel.variable.lower()):
        variable, level = resolve(split[1] or split[2], None, channel.level is not None)
        return Identity(variable, level or channel.level) if variable else Identity()
    return Identity()


def names_a_statistic(name: str) -> bool:
    """Whether a name is that of a mean or an extreme over time, such as ``mx2t`` or ``avg_t``."""
    if (variable := _OTHERS.get(name := name.lower())) is not None:
        return variable.statistic is not None
    split = _STATISTIC_IN_NAME.fullmatch(name)
    return split is not None and split[1] is not None and resolve(split[1]).variable is not None


def is_snow_thickness(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    """Whether a "snow depth" is the snow's thickness. ECMWF's is melted water, and is in metres."""
    name = _normalised(str(name))
    if attrs.get("standard_name") == "surface_snow_thickness":
        return name in ("sd", "snow_depth")
    return name == "snow_depth" and bool(re.fullmatch(_SNOW_STAKE_UNITS, str(attrs.get("units"))))


def full_turn(name: Hashable, attrs: Mapping[Any, Any]) -> float | None:
    """Return a whole turn in a direction's units, or None for a variable that is no direction.

    A direction is known by its name, by its CF standard name, by the units "degree true", or by
    having units of angle and the word "direction" in its name or long name.

    Examples:
        >>> full_turn("dd", {"standard_name": "wind_from_direction"}), full_turn("t2m", {})
        (360.0, None)
    """
    stated = str(attrs.get("units", "")).strip()
    turn = units.full_turn(stated)
    if stated and turn is None:
        return None
    variable = underlying(Channel(str(name), str(name), None, stated)).variable
    if variable is not None and variable.direction:
        return turn or 360.0
    if _DIRECTION_STANDARD_NAME.search(str(attrs.get("standard_name", ""))):
        return turn or 360.0
    text = f"{name} {attrs.get('long_name', '')}".lower()
    return turn if "true" in stated.lower() or _DIRECTION_IN_TEXT.search(text) else None


def _normalised(name: str) -> str:
    """Return ``name`` in lower case, without the level type that THREDDS servers append."""
    name = re.sub(r"[\s-]+", "_", name.strip().lower())
    return re.sub(r"_?(isobaric|prs|height_above_ground)$", "", name)


def _resolve_standardised(
    name: str, attrs: Mapping[Any, Any], on_pressure_levels: bool, height: float | None
) -> Identity:
    if accumulation_hours(name):
        return Identity(VARIABLES[PRECIPITATION])
    text = " ".join(str(attrs.get(key, "")) for key in ("long_name", "level_desc", "level")).lower()
    if height is None and (stated := _HEIGHT_IN_TEXT.search(text)):
        height = float(stated[1])
    if name == "pres" and "surface" in text:
        name = "sp"

    variable, level = _STANDARDISED.get(name), None
    if variable is None and (split := _LEVEL_IN_NAME.fullmatch(name)):
        stem, level = _STANDARDISED.get(re.sub("prs$", "", split[1])), float(split[2])
        if split[1] == "h" and level > 1000 and level % 100:  # h1012: waves of 10 to 12 seconds
            return Identity()
        if stem is not None and stem.kind == "upper" and (level >= 10 or split[3]):  # v1 is no wind
            if level == height:  # ERA5's u100 is at 100 m, earth2studio's at 100 hPa
                return _near_surface(stem, height)
            return Identity(stem, level / 100 if level > 1100 else level)
    if variable is None and names_a_statistic(name):  # its standard name is that of the instants
        return Identity()
    variable = variable or _STANDARDISED.get(str(attrs.get("standard_name", "")).lower())
    if variable is None or variable.kind != "upper" or on_pressure_levels:
        return Identity(variable)
    # ERA5 and NCEP call their orography z and hgt.
    at_surface = attrs.get("GRIB_typeOfLevel") == "surface" or "surface" in text
    if variable.short == "z" and at_surface:
        return Identity(VARIABLES["orography"])
    if level is not None and height is None and level >= 50:
        return Identity(variable, level)
    return _near_surface(variable, height)


def _near_surface(upper: Variable, height: float | None) -> Identity:
    return Identity(_STANDARDISED.get(_AT_HEIGHT.get((upper.short, round(height or 0)), "")))


def _resolve_other(name: str) -> Identity:
    name = name.lower()
    if name not in _OTHERS and (split := _WHOLE_LEVEL_IN_NAME.fullmatch(name)):
        stem = _OTHERS.get(split[1])
        return Identity(stem, float(split[2])) if stem and stem.kind == "upper" else Identity()
    return Identity(_OTHERS.get(name))


def accumulation_hours(name: str) -> int | None:
    """Return the period in a name such as ``tp06`` or ``total_precipitation_6hr``, if any."""
    match = _PERIOD_IN_NAME.fullmatch(name.lower())
    return int(match[1]) or None if match else None


def implied_units(name: str) -> str:
    """Return the units that a name implies if they differ from the table's: ``m`` for ``gh500``."""
    split = _LEVEL_IN_NAME.fullmatch(name := _normalised(name))
    return _ALIAS_UNITS.get(split[1] if split else name, "")


def bridge(channel: Channel) -> str:
    """Return the `Variable.bridge` of a channel, which `units.conversion` takes."""
    if channel.variable == "z":  # with no level it is geopotential or orography, and either will do
        return "gravity"
    variable = of_channel(channel).variable
    return variable.bridge if variable else ""


def plausible_mean(channel: Channel) -> tuple[float, float] | None:
    """Return the bounds of the mean of any real field of a channel, if they are known."""
    variable = of_channel(channel).variable
    if variable is None or variable.units != channel.units:
        return None
    if variable.name == "geopotential" and channel.level:
        typical = typical_geopotential(channel.level)
        return 0.7 * typical - 4000, 1.3 * typical + 4000
    return variable.plausible


def typical_geopotential(level: float) -> float:
    """Return the geopotential in m2 s-2 at ``level`` hPa, for a scale height of 7.2 km."""
    return 9.81 * 7200 * math.log(1013 / level)


def may_be_masked(channel: Channel) -> bool:
    """Whether NaN may mark where the variable is undefined, as sea temperature is over land."""
    return channel.variable not in VARIABLES
