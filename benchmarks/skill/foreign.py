"""Forecasters that are not xdef's U-Net. Each is fitted to some data, and is a plain function."""

import numpy as np
import torch
import xarray as xr
from torch import nn

AXES = ("variable", "latitude", "longitude")


def two_channels(ds):
    return xr.Dataset(
        {
            "z500": ds["geopotential"].sel(level=500, drop=True),
            "t850": ds["temperature"].sel(level=850, drop=True),
        }
    )


def without_levels(ds):
    return ds.squeeze("pressure_level")


def _anomalies(training):
    values = training.to_dataarray().transpose("time", *AXES).values
    mean = values.mean(0)
    scale = (values - mean).std((0, 2, 3))[:, None, None]
    return (values - mean) / scale, mean, scale


def _apply(step, ds, mean, scale):
    state = ds.to_dataarray().transpose("member", *AXES)
    advanced = step((state.values - mean) / scale) * scale + mean
    return state.copy(data=advanced).to_dataset("variable")


def damped_persistence(training):
    """Each field's departure from its time mean decays by its correlation over one step."""
    anomalies, mean, scale = _anomalies(training)
    damping = (anomalies[1:] * anomalies[:-1]).mean((0, 2, 3))[:, None, None]

    def damped_forecast(ds):
        return _apply(lambda fields: damping * fields, ds, mean, scale)

    return damped_forecast


def ridge_regression(training, ridge=1e-2):
    """A linear map from the whole state to its change over one step."""
    anomalies, mean, scale = _anomalies(training)
    states = anomalies.reshape(len(anomalies), -1).astype(float)
    gram = states[:-1].T @ states[:-1] + ridge * len(states) * np.eye(states.shape[1])
    matrix = np.linalg.solve(gram, states[:-1].T @ np.diff(states, axis=0)).astype("float32")

    def step(fields):
        return fields + (fields.reshape(len(fields), -1) @ matrix).reshape(fields.shape)

    def ridge_forecast(ds):
        return _apply(step, ds, mean, scale)

    return ridge_forecast


def with_fixed_bias(build):
    """The forecaster that ``build`` gives, with a fixed pattern of 4 hPa added at each step."""

    def biased(training):
        forecast = build(training)
        latitude, longitude = (np.deg2rad(training[name]) for name in AXES[1:])
        pattern = (400 * np.cos(latitude) * np.sin(3 * longitude)).astype("float32")

        def biased_forecast(ds):
            result = forecast(ds)
            return result.assign(msl=result["msl"] + pattern.variable)

        return biased_forecast

    return biased


def linear_spectral(training, ridge=1e-4):
    """For each zonal wavenumber, a ridge regression from one state's waves to the next's."""
    anomalies, mean, scale = _anomalies(training)

    def waves(fields):
        spectra = np.fft.rfft(fields)
        return spectra.reshape(len(fields), -1, spectra.shape[-1]).transpose(2, 0, 1)

    now, later = waves(anomalies[:-1].astype(float)), waves(anomalies[1:].astype(float))
    gram = now.conj().mT @ now
    size = gram.shape[1]
    penalty = ridge * np.trace(gram, axis1=1, axis2=2)[:, None, None] / size * np.eye(size)
    matrices = np.linalg.solve(gram + penalty, now.conj().mT @ later)

    def step(fields):
        return np.fft.irfft((waves(fields) @ matrices).transpose(1, 2, 0)).reshape(fields.shape)

    def linear_forecast(ds):
        return _apply(step, ds, mean, scale)

    return linear_forecast


class FourierOperator(nn.Module):
    def __init__(self, channels, width=12, modes=12, layers=2):
        super().__init__()
        self.modes = modes
        self.lift, self.project = nn.Conv2d(channels + 1, width, 1), nn.Conv2d(width, channels, 1)
        self.local = nn.ModuleList(nn.Conv2d(width, width, 1) for _ in range(layers))
        self.spectral = nn.Parameter(0.02 * torch.randn(layers, 2 * modes, modes, width, width, 2))

    def forward(self, state):
        rows = torch.linspace(-1, 1, state.shape[-2])[:, None].expand_as(state[:, :1])
        hidden, kept = self.lift(torch.cat([state, rows], 1)), torch.arange(-self.modes, self.modes)
        for local, weights in zip(self.local, torch.view_as_complex(self.spectral), strict=True):
            waves = torch.fft.rfft2(hidden)
            mixed = torch.zeros_like(waves)
            low = waves[..., kept, : self.modes]
            mixed[..., kept, : self.modes] = torch.einsum("biyx,yxio->boyx", low, weights)
            hidden = nn.functional.gelu(local(hidden) + torch.fft.irfft2(mixed))
        return state + self.project(hidden)


def fourier_operator(training, steps=1200):
    anomalies, mean, scale = _anomalies(training)
    states = torch.from_numpy(anomalies)
    torch.manual_seed(0)
    network = FourierOperator(states.shape[1])
    optimiser = torch.optim.AdamW(network.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=steps)
    for _ in range(steps):
        picks = torch.randint(len(states) - 1, (8,))
        optimiser.zero_grad()
        (network(states[picks]) - states[picks + 1]).square().mean().backward()
        optimiser.step()
        schedule.step()
    network.requires_grad_(False)

    def fourier_forecast(ds):
        return _apply(lambda fields: network(torch.from_numpy(fields)).numpy(), ds, mean, scale)

    return fourier_forecast
