"""SPEEDY (T31, eight sigma levels) as a forecaster of its whole state. It needs `.venv-jcm`."""

import functools
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jcm.date import to_datetime
from jcm.forcing import ForcingData
from jcm.model import Model
from jcm.physics.speedy.params import Parameters
from jcm.physics.speedy.speedy_coords import get_speedy_coords
from jcm.physics.speedy.speedy_terms import speedy_physics
from jcm.terrain import TerrainData

import xdef
from benchmarks.publish import WORK

STEP = pd.Timedelta("6h")
SUBSTEP = pd.Timedelta("30min")
REFERENCE_PRESSURE = 1e5  # Pa
WATER_DENSITY = 1000  # kg m-3
PRESSURE, RAIN = "surface_pressure", "total_precipitation_6hr"
SPACE = ("longitude", "latitude")

# One variable a layer, as t_sigma510 for 0.51 of the surface pressure. xdef knows no such name, so
# it neither reads a pressure level into it nor clips the negative humidity of a spectral model.
# Vorticity and divergence are what it steps: by way of winds, they would change by 3% and 18%.
LAYERED = {"vo": "s-1", "d": "s-1", "t": "K", "q": "kg kg-1"}
SIGMAS = (25, 95, 200, 340, 510, 685, 835, 950)  # thousandths, in the model's order
UNITS = {
    **{f"{short}_sigma{sigma:03}": units for short, units in LAYERED.items() for sigma in SIGMAS},
    PRESSURE: "Pa",
    RAIN: "m",
}


class Speedy:
    """The model over climatological seas and soils, with ``settings`` by scheme for its physics.

    Fields are arrays over ``(variable, longitude, latitude)``, in the order of `UNITS`.
    """

    def __init__(self, settings=None):
        jax.config.update("jax_compilation_cache_dir", str(WORK / "jax"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        parameters = Parameters.default()
        for scheme, values in (settings or {}).items():
            changed = getattr(parameters, scheme).replace(**jax.tree.map(jnp.array, values))
            parameters = parameters.replace(**{scheme: changed})
        coords, boundary = get_speedy_coords(), files("jcm") / "data/bc/t30/clim"
        self.forcing = ForcingData.from_file(boundary / "forcing.nc", coords=coords)
        self.model = Model(
            coords=coords,
            terrain=TerrainData.from_file(boundary / "terrain.nc", coords=coords),
            physics=speedy_physics(parameters, checkpoint_terms=False),
            time_step=SUBSTEP / pd.Timedelta("1min"),
        )
        self.fresh_physics = self.model.initial_physics_carry()
        self.at_rest, self.grid = self.model.initial_state(), coords.horizontal
        profile = self.model.dycore.primitive.reference_temperature
        self.reference_temperature = profile[:, None, None]
        self.coords = {
            "longitude": np.rad2deg(self.grid.longitudes),
            "latitude": np.rad2deg(self.grid.latitudes),
        }

    @functools.partial(jax.jit, static_argnums=0)
    def _spectral(self, fields):
        vorticity, divergence, temperature, humidity = jnp.split(fields[:-2], len(LAYERED))
        to_modal = self.grid.to_modal
        return self.at_rest.replace(
            vorticity=to_modal(vorticity),
            divergence=to_modal(divergence),
            temperature_variation=to_modal(temperature - self.reference_temperature),
            tracers={"specific_humidity": to_modal(humidity)},
            log_surface_pressure=to_modal(jnp.log(fields[-2:-1] / REFERENCE_PRESSURE)),
        )

    def _gridded(self, dynamics):
        to_nodal = self.grid.to_nodal
        return [
            to_nodal(dynamics.vorticity),
            to_nodal(dynamics.divergence),
            to_nodal(dynamics.temperature_variation) + self.reference_temperature,
            to_nodal(dynamics.tracers["specific_humidity"]),
            jnp.exp(to_nodal(dynamics.log_surface_pressure)) * REFERENCE_PRESSURE,
        ]

    @functools.partial(jax.jit, static_argnums=0)
    def _advance(self, dynamics, physics, time):
        end, substeps = self.model.run_from_state_with_carry(
            dynamics,
            self.forcing,
            save_interval=SUBSTEP / pd.Timedelta("1D"),
            total_time=STEP / pd.Timedelta("1D"),
            initial_physics_state=physics,
            initial_time=time,
            initial_step=jnp.int32(0),
        )
        rates = substeps.physics["surface_exchange"].precipitation
        rain = rates.sum(0) * SUBSTEP.total_seconds() / WATER_DENSITY
        fields = jnp.concatenate([*self._gridded(end.dynamics), rain[None]])
        return end.dynamics, end.physics, fields

    def run(self, time, fields=None):
        """Yields the fields after each step of one unbroken run, from ``fields`` or from rest."""
        dynamics = self.at_rest if fields is None else self._spectral(fields)
        # Weak types would make the second step compile again.
        dynamics, physics = jax.tree.map(np.asarray, (dynamics, self.fresh_physics))
        while True:
            dynamics, physics, fields = self._advance(dynamics, physics, to_datetime(time))
            time += STEP
            yield np.asarray(fields)

    def label(self, fields, **leading):
        """The Dataset of a stack of fields, whose first dimension is named by ``leading``."""
        variables = {
            name: ((*leading, *SPACE), fields[:, index], {"units": units})
            for index, (name, units) in enumerate(UNITS.items())
        }
        return xr.Dataset(variables, leading | self.coords)


@functools.cache
def _standard():
    return Speedy()


def speedy_forecast(ds):
    """One step with the standard physics. Precipitation is made anew, and is never read.

    Only jcm's radiation fields are not carried over from the step before: they start afresh.
    """
    model, time = _standard(), pd.Timestamp(ds["time"].values)
    ordered = ds[list(UNITS)].sel(model.coords, method="nearest", tolerance=1e-3)
    states = ordered.to_dataarray().transpose("member", "variable", *SPACE).astype("float32")
    advanced = np.stack([next(model.run(time, fields)) for fields in states.values])
    return model.label(advanced, member=ds["member"].values)


forecaster = xdef.Forecaster(speedy_forecast, STEP)
