import json
import shutil

import pytest
import xarray as xr

import xdef
from tests.helpers import refuses
from xdef._model import parts_of


@pytest.fixture
def folder(tiny_folder, tmp_path):
    return shutil.copytree(tiny_folder, tmp_path / "model")


def test_a_saved_model_is_the_same_model(tiny, pair, tmp_path):
    tiny.save(tmp_path / "tiny")
    assert {path.suffix for path in (tmp_path / "tiny").iterdir()} == {
        ".json",
        ".safetensors",
        ".csv",
    }
    forecasts = [
        pair.defens.rollout(1, 2, model=each, seed=0) for each in (tiny, tmp_path / "tiny")
    ]
    xr.testing.assert_identical(*forecasts)
    with refuses("already holds a model", FileExistsError):
        tiny.save(tmp_path / "tiny")


def test_a_model_describes_itself(tiny):
    assert "z500 (m2 s-2), t850 (K)" in repr(tiny)
    assert "<table>" in tiny._repr_html_() and "64x32 global" in tiny._repr_html_()


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("config.json", lambda raw: raw[:99], "config.json is not valid JSON"),
        ("config.json", lambda raw: b"[]", "no format_version"),
        ("denoiser.safetensors", lambda raw: raw[:-9], "denoiser.safetensors is damaged"),
        (
            "forecaster.safetensors",
            lambda raw: raw[:-4] + b"oops",
            "forecaster.safetensors is damaged",
        ),
    ],
)
def test_damaged_files_are_named(folder, name, damage, message):
    (folder / name).write_bytes(damage((folder / name).read_bytes()))
    with refuses(message):
        xdef.load_model(folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 4}, "format version is 4.*Upgrade"),
        ({"forecaster": {"widths": [10**9]}}, "A width must be at most 4096"),
        ({"forecaster": {"widths": [8], "depth": 10**9}}, "depth must be at most 16"),
        # Within the limits, but 100 GB if it were built.
        ({"forecaster": {"widths": [4096] * 3, "depth": 16}}, "does not match config.json"),
        ({"sampler": {"steps": 10**9}}, "at most 1000"),
        ({"step_hours": "six"}, "step_hours must be a finite number"),
        ({"weights": "../elsewhere"}, "Unknown config.json key 'weights'"),
        ({"channels": []}, "number of channels"),
    ],
)
def test_absurd_configs_are_refused(folder, change, message):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with refuses(message):
        xdef.load_model(folder)


def test_nothing_outside_the_folder_is_read(folder, tmp_path):
    outside = (folder / "denoiser.safetensors").rename(tmp_path / "outside")
    with refuses("lacks denoiser.safetensors", FileNotFoundError):
        xdef.load_model(folder)
    (folder / "denoiser.safetensors").symlink_to(outside)
    with refuses("link to outside the folder"):
        xdef.load_model(folder)
    with refuses("Packaged models: speedy, starter", FileNotFoundError):
        xdef.load_model("startr")


def test_a_config_as_windows_saves_it(folder, tiny):
    path = folder / "config.json"
    path.write_text(path.read_text(), encoding="utf-8-sig", newline="\r\n")
    assert parts_of(xdef.load_model(folder)).config == parts_of(tiny).config
