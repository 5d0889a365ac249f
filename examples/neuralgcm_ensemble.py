"""An ensemble of a pretrained model that is not xdef's: `make example-neuralgcm`.

The model is the small demonstration checkpoint in the neuralgcm package (weights CC BY-SA 4.0),
started from the ERA5 state that comes with it. Its own random key is held fixed, which makes it
deterministic, so all of the spread is xdef's.
"""

import jax
import neuralgcm
import numpy as np
import xarray as xr

import xdef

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


# The starter perturbs z500 and t850, and the other 257 fields pass through. It was calibrated for
# its own forecaster, so xdef warns: a calibration for this one would need weeks of ERA5.
forecast = era5[model.input_variables].defens.rollout(
    steps=2,
    members=3,
    forecaster=neuralgcm_forecast,
    model=xdef.load_model("starter"),
    control=True,
    seed=0,
)
print(forecast)
spread = forecast["geopotential"].sel(level=[300, 500, 850]).std("member", ddof=1)
print("Spread of geopotential (m2 s-2):")
print(spread.weighted(forecast.defens.weights).mean(["latitude", "longitude"]).to_pandas().round(1))
