"""The methods of ``ds.defens`` that make ensembles from a Dataset of weather."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xdef._core.errors import InputError

if TYPE_CHECKING:
    from xdef._conventions.regions import BoxBounds
    from xdef._model import ModelSource
    from xdef._models.devices import Device
    from xdef._models.perturbers.protocol import Perturber
    from xdef._rollout.binding import ForecasterSource


class EnsembleMethods:
    """The part of the accessor that perturbs and forecasts."""

    _ds: xr.Dataset

    def rollout(
        self,
        steps: int,
        members: int | Iterable[int] | None = None,
        guidance: float = 0.5,
        *,
        walks: int = 1,
        init: Any = None,
        model: "ModelSource | None" = None,
        forecaster: "ForecasterSource | None" = None,
        forcings: Any = None,
        perturber: "str | Perturber" = "diffusion",
        when: Literal["every", "initial"] = "every",
        control: bool = False,
        include_initial: bool = False,
        seed: int | None = None,
        variables: Iterable[str] | None = None,
        save_every: int = 1,
        levels: Literal["auto", "stack", "flat"] = "auto",
        region: "str | BoxBounds | None" = None,
        lazy: bool = False,
        store: str | os.PathLike[str] | None = None,
        keepbits: int | None = None,
        overwrite: bool = False,
        batch_size: int | None = None,
        device: "Device | None" = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Forecast an ensemble from this Dataset.

        Args:
            steps: How many steps of the forecaster to take.
            members: A number of members, or a list of member numbers, so that an ensemble can be
                extended later. If the data is an ensemble, each member starts from its own state,
                and ``members`` may be left out.
            guidance: The paper's omega, from 0 to 1. Lower values give more spread, 1 gives none,
                and 0.5 is calibrated.
            walks: The paper's K: how many times each state is perturbed. 1 is calibrated.
            init: The initial time, or several as a list, a slice or ``"START/END"`` with an
                optional stride, as in ``"2020/2021/7D"``. By default, the data's last time.
            model: A path, a packaged name or an `xdef.Model`. By default, the model of
                `xdef.set_options`, or else of ``XDEF_MODEL``, or else ``"starter"``.
            forecaster: A function of Datasets or an `xdef.Forecaster`, to use in place of the
                model's own. Given as ``"module:name"``, it is imported in each process, and need
                not be picklable.
            forcings: Fields that ``forecaster`` is given and does not forecast, such as sea
                temperature. Each step gets them at its input times, so they are the only data that
                is read after the initial time. Without a time coordinate they are constant.
            perturber: ``"diffusion"``, ``"paper"``, ``"none"``, ``"gaussian"``, ``"spectral"``,
                ``"bred"``, ``"singular"``, ``"lagged"`` or an `xdef.Perturber`.
            when: ``"every"`` adds noise at every step, as in calibration. ``"initial"`` perturbs
                only the initial state, as `perturb` does, and then runs the bare forecaster.
            control: Leave member 0 unperturbed.
            include_initial: Add lead zero, which is the state before any perturbation.
            seed: Decides the noise. By default one is drawn, and recorded in the attributes.
            variables: The variables or fields to keep in the result. By default, all.
            save_every: Keep only every so many steps.
            levels: ``"stack"`` gives a level dimension, and ``"flat"`` gives names such as
                ``z500``. ``"auto"`` follows the data, but is flat if the variables have different
                levels.
            region: Keep only this box of the grid: a name such as ``"europe"``, or bounds such as
                ``{"latitude": slice(35, 60), "longitude": slice(-10, 30)}``. The forecaster still
                runs on its whole grid, so the values are the same.
            lazy: Return dask arrays, which run the forecast each time that they are computed.
            store: Write the forecast, as it runs, to a zarr store or a ``.nc`` or ``.grib2`` file.
                The same call resumes an unfinished one. A zarr store may be at an fsspec URL, such
                as ``"s3://bucket/fc.zarr"``.
            keepbits: Round the values in ``store`` to this many of float32's 23 mantissa bits, so
                that they compress. The relative error is at most ``2 ** -(keepbits + 1)``. By
                default nothing is rounded.
            overwrite: Replace a forecast at ``store``. Nothing but a forecast is ever removed.
            batch_size: How many members are computed together. By default, it suits the grid.
            device: A torch device. By default, the GPU of the machine that computes, if it has one.
            progress: Show a progress bar. By default, only on a terminal or in a notebook.

        Returns:
            The forecast over ``([init,] member, lead, [level,] latitude, longitude)``, in the
            data's own names and units, with a ``valid_time`` coordinate. ``init`` is a dimension
            if several initial times were asked for. The attributes record the model, the
            forecaster, the perturber and the seed.

        Examples:
            >>> ds = xdef.open_dataset("era5-sample")
            >>> fc = ds.defens.rollout(steps=4, members=8, model="starter", seed=0)
            >>> fc["z500"].dims
            ('member', 'lead', 'latitude', 'longitude')
        """
        if steps is None:
            raise InputError("steps must be a whole number of at least 1, not None.")
        return self._run_request(locals())

    def perturb(
        self,
        members: int | Iterable[int] | None = None,
        guidance: float = 0.5,
        *,
        walks: int = 1,
        init: Any = None,
        model: "ModelSource | None" = None,
        forecaster: "ForecasterSource | None" = None,
        forcings: Any = None,
        perturber: "str | Perturber" = "diffusion",
        control: bool = False,
        seed: int | None = None,
        variables: Iterable[str] | None = None,
        levels: Literal["auto", "stack", "flat"] = "auto",
        batch_size: int | None = None,
        device: "Device | None" = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Make an ensemble of initial states, without forecasting.

        These are the states that `rollout` starts its forecaster from, with ``when="initial"`` and
        the same arguments and seed.

        Args:
            members: A number of members, or a list of member numbers, so that an ensemble can be
                extended later. If the data is an ensemble, each member starts from its own state,
                and ``members`` may be left out.
            guidance: The paper's omega, from 0 to 1. Lower values give more spread, 1 gives none,
                and 0.5 is calibrated.
            walks: The paper's K: how many times each state is perturbed. 1 is calibrated.
            init: The initial time, or several as a list, a slice or ``"START/END"`` with an
                optional stride, as in ``"2020/2021/7D"``. By default, the data's last time.
            model: A path, a packaged name or an `xdef.Model`. By default, the model of
                `xdef.set_options`, or else of ``XDEF_MODEL``, or else ``"starter"``.
            forecaster: The forecaster that the states are meant for, as in `rollout`. The result
                then has its grid and all of its fields.
            forcings: Fields that ``forecaster`` is given, as in `rollout`. They are neither
                perturbed nor returned.
            perturber: ``"diffusion"``, ``"paper"``, ``"none"``, ``"gaussian"``, ``"spectral"``,
                ``"bred"``, ``"singular"``, ``"lagged"`` or an `xdef.Perturber`.
            control: Leave member 0 unperturbed.
            seed: Decides the noise. By default one is drawn, and recorded in the attributes.
            variables: The variables or fields to keep in the result. By default, all.
            levels: ``"stack"`` gives a level dimension, and ``"flat"`` gives names such as
                ``z500``. ``"auto"`` follows the data, but is flat if the variables have different
                levels.
            batch_size: How many members are computed together. By default, it suits the grid.
            device: A torch device. By default, the GPU of the machine that computes, if it has one.
            progress: Show a progress bar. By default, only on a terminal or in a notebook.

        Returns:
            The perturbed states over ``([init,] member, [level,] latitude, longitude)``, in the
            data's own names and units. They can start a `rollout`, or any other model.

        Examples:
            >>> ds = xdef.open_dataset("era5-sample")
            >>> ds.defens.perturb(members=16, model="starter")["t850"].dims
            ('member', 'latitude', 'longitude')
        """
        return self._run_request(locals())

    def _run_request(self, arguments: dict[str, Any]) -> xr.Dataset:
        # Imported here, so that importing xdef does not load torch.
        from xdef._rollout.execution import run_request
        from xdef._rollout.planning import Request

        return run_request(self._ds, Request.from_arguments(arguments))
