import sys

import numpy as np
import pytest
import torch

import xdef
from tests.contract import AdapterContract
from tests.helpers import QUICK, refuses

SCALES = {"mean": [53000, 270], "std": [3000, 15]}


class Northward(torch.nn.Module):
    """Adds a tenth of the difference to the row before, so that the rows' order matters."""

    def forward(self, x):
        return 0.1 * (torch.cat([x[..., :1, :], x[..., :-1, :]], -2) - x)


@pytest.fixture
def weather(pair):
    return pair.isel(time=slice(3))


class TestModule(AdapterContract):
    @pytest.fixture
    def forecaster(self):
        return xdef.adapters.from_torch(Northward(), ["z500", "t850"], residual=True, **SCALES)


class TestExportedProgramWithHistory(AdapterContract):
    @pytest.fixture(scope="class")
    @staticmethod
    def forecaster():
        class Mean(torch.nn.Module):
            def forward(self, x):
                return x.mean(1)

        batch = {0: torch.export.Dim("batch")}
        program = torch.export.export(
            Mean(), (torch.zeros(2, 2, 2, 32, 64),), dynamic_shapes=(batch,)
        )
        return xdef.adapters.from_torch(program, ["z500", "t850"], history=2, **SCALES)


@pytest.mark.parametrize(("latitude", "shift"), [("ascending", 1), ("descending", -1)])
def test_normalisation_residual_and_latitude_order(weather, latitude, shift):
    forecaster = xdef.adapters.from_torch(
        Northward(), ["t850", "z500"], mean=3, std=[2, 9], residual=True, latitude=latitude
    )
    last = weather["t850"][-1]
    expected = last + 0.1 * (last.shift(latitude=shift).fillna(last) - last)
    np.testing.assert_allclose(forecaster(weather)["t850"], expected, rtol=1e-6)


def test_singular_vectors_pass_through_a_module(pair):
    forecaster = xdef.adapters.from_torch(Northward(), ["z500", "t850"], residual=True, **SCALES)
    model = xdef.fit(
        pair,
        forecaster=forecaster,
        config=QUICK | {"calibration": {"perturbers": ["singular"]}},
        progress=False,
    )
    perturbed = pair.defens.perturb(3, model=model, forecaster=forecaster, perturber="singular")
    assert perturbed["z500"].std("member").mean() > 1


def test_mistakes(weather):
    with refuses("wrap it with xdef.adapters.from_torch"):
        weather.defens.rollout(1, 1, forecaster=Northward())
    with refuses("mean has 3 values, for 2 channels"):
        xdef.adapters.from_torch(Northward(), ["z500", "t850"], mean=[1, 2, 3])
    with refuses(r"step 1.*returned \(1, 4096\)"):
        weather.defens.rollout(
            1,
            1,
            perturber="none",
            forecaster=xdef.adapters.from_torch(torch.nn.Flatten(), ["z500", "t850"]),
        )


@pytest.mark.parametrize("library", ["aurora", "earth2studio"])
def test_a_missing_library_is_named(library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with refuses(f"needs {library}.*install", ImportError):
        getattr(xdef.adapters, f"from_{library}")(*[None] * (2 if library == "aurora" else 1))
