"""An ensemble of a pretrained model that is not xdef's: `make example-neuralgcm`.

The model is the small demonstration checkpoint in the neuralgcm package (weights CC BY-SA 4.0),
started from the ERA5 state that comes with it. Its own random key is held fixed, which makes it
deterministic, so all of the spread comes from the initial perturbations.

The starter perturbs only z500 and t850. NeuralGCM would lose those: it works out geopotential from
temperature and surface pressure, and smooths away much of a change to one level. So they are first
spread over all of its fields and levels. Their size is the starter's, and is not calibrated for
this model: that takes `xdef.fit` and weeks of ERA5.
"""

import jax
import neuralgcm
import numpy as np
import xarray as xr

import xdef

GAS_CONSTANT, EARTH_RADIUS, EARTH_ROTATION = 287.05, 6.371e6, 7.292e-5
SATURATION_GROWTH = 0.07  # per kelvin

model = neuralgcm.PressureLevelModel.from_checkpoint(
    neuralgcm.demo.load_checkpoint_tl63_stochastic()
)
era5 = neuralgcm.demo.load_data(model.data_coords)
forcings = model.forcings_from_xarray(era5.isel(time=0))  # the sea is held as it starts


def advance(state):
    encoded = model.encode(model.inputs_from_xarray(state), forcings, jax.random.key(0))
    for _ in range(np.timedelta64(6, "h") // model.timestep):
        encoded = model.advance(encoded, forcings)
    return model.data_to_xarray(model.decode(encoded, forcings), times=None)


def neuralgcm_forecast(ds):
    members = (
        ds.sel(member=member).transpose("level", "longitude", "latitude") for member in ds["member"]
    )
    return xr.concat([advance(member) for member in members], "member")


def geostrophic_wind(geopotential):
    """It fades towards the equator, and near the poles, where the columns crowd together."""
    latitude = np.deg2rad(geopotential["latitude"])
    sine, columns = np.sin(latitude), geopotential.sizes["longitude"]
    factor = sine / (sine**2 + 0.25**2) / (2 * EARTH_ROTATION * EARTH_RADIUS)
    northward = np.rad2deg(geopotential.differentiate("latitude"))
    across = geopotential.roll(longitude=-1) - geopotential.roll(longitude=1)
    eastward = across / (4 * np.pi / columns) / np.cos(latitude).clip(min=0.3)
    return -factor * northward, factor * eastward


def in_balance(state, z500, t850):
    """``state`` with these two changes, and those that go with them in its other fields."""
    level = state["level"]
    warming = t850 * level / 850
    lift = z500 + GAS_CONSTANT * t850 * (500 - level) / 850  # the hydrostatic integral of that
    u, v = geostrophic_wind(lift)
    changes = {
        "geopotential": lift,
        "temperature": warming,
        "u_component_of_wind": u,
        "v_component_of_wind": v,
    }
    for water in set(state) - set(changes):  # vapour and cloud keep their ratio to saturation
        changes[water] = state[water] * SATURATION_GROWTH * warming
    return state + xr.Dataset(changes).drop_attrs().astype("float32")


analysis = era5[model.input_variables].isel(time=0)
perturbed = analysis.defens.perturb(
    members=3,
    model=xdef.load_model("starter"),
    forecaster=neuralgcm_forecast,
    seed=0,
    levels="flat",
)
members = in_balance(
    analysis,
    z500=perturbed["z500"] - analysis["geopotential"].sel(level=500, drop=True),
    t850=perturbed["t850"] - analysis["temperature"].sel(level=850, drop=True),
)
forecast = members.defens.rollout(
    steps=4, forecaster=neuralgcm_forecast, perturber="none", include_initial=True
)
print(forecast)
variance = forecast.sel(level=500).var("member", ddof=1)
spread = np.sqrt(variance.weighted(forecast.defens.weights).mean(["latitude", "longitude"]))
print("Spread at 500 hPa, in each field's units:")
print(spread.reset_coords(drop=True).to_pandas().T.to_string(float_format="{:.3g}".format))
