"""The methods of ``ds.defens`` that make ensembles from a Dataset of weather."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xdef._core.errors import InputError

if TYPE_CHECKING:
    from xdef._model import ModelSource
    from xdef._models.devices import Device
    from xdef._models.perturbers.protocol import Perturber
    from xdef._rollout.binding import ForecasterSource


class EnsembleMethods:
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
        lazy: bool = False,
        store: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        batch_size: int | None = None,
        device: "Device | None" = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Forecast an ensemble, over ``([init,] member, lead, [level,] latitude, longitude)``.

        Args:
            steps: How many of the forecaster's steps to take.
            members: A count, or member numbers, so that an ensemble can be extended. Where the
                data is an ensemble it may be left out: each member starts from its own state.
            guidance: The paper's omega, from 0 to 1. Lower gives more spread. 0.5 is calibrated.
            walks: The paper's K: how often each state is perturbed. 1 is calibrated.
            init: One time, a list, a slice, or ``"START/END"`` with any stride, as in
                ``"2020/2021/7D"``. By default, the data's last time.
            model: A path, a packaged name or an `xdef.Model`. By default, that of
                `xdef.set_options`, then ``XDEF_MODEL``, then ``"starter"``.
            forecaster: A function of Datasets or an `xdef.Forecaster`, in place of the model's.
                As ``"module:name"`` it is imported in each process, and need not be pickled.
            forcings: Fields that ``forecaster`` is given and does not forecast, such as sea
                temperature. Each step gets them at its input times, so they alone are read after
                the initial time. With no time they are constant.
            perturber: ``"diffusion"``, ``"paper"``, ``"none"``, ``"gaussian"``, ``"spectral"``,
                ``"bred"``, ``"singular"``, ``"lagged"`` or an `xdef.Perturber`.
            when: Perturb before ``"every"`` step, as calibrated, or only the ``"initial"`` state.
            control: Leave member 0 unperturbed.
            include_initial: Add lead zero, which is the state before any perturbation.
            seed: By default one is drawn, and recorded in the attributes.
            variables: Keep only these in the result.
            save_every: Keep only every so many steps.
            levels: ``"stack"`` gives a level dimension, and ``"flat"`` names such as ``z500``.
                ``"auto"`` follows the input, but is flat where the variables differ in levels.
            lazy: Return dask arrays, which run the forecast whenever they are computed.
            store: Stream to a zarr store, ``.nc`` or ``.grib2`` file, resuming an unfinished one.
            overwrite: Replace a forecast at ``store``. Nothing else is ever removed.
            batch_size: The members that are computed together.
            device: A torch device. By default, the GPU where the forecast runs, if any.
            progress: Show a progress bar. By default, on a terminal or in a notebook.

        Examples:
            >>> ds = xdef.open_dataset("era5-sample")
            >>> fc = ds.defens.rollout(steps=4, members=8, model="starter", seed=0)
            >>> fc["z500"].dims
            ('member', 'lead', 'latitude', 'longitude')
        """
        if steps is None:
            raise InputError("steps must be a whole number of at least 1, not None.")
        return self._carry_out(locals())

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
        """The states that a `rollout` with the same arguments and seed hands its forecaster first.

        Examples:
            >>> ds = xdef.open_dataset("era5-sample")
            >>> ds.defens.perturb(members=16, model="starter")["t850"].dims
            ('member', 'latitude', 'longitude')
        """
        return self._carry_out(locals())

    def _carry_out(self, arguments: dict[str, Any]) -> xr.Dataset:
        from xdef._rollout.execution import carry_out
        from xdef._rollout.planning import Request

        return carry_out(self._ds, Request.among(arguments))
