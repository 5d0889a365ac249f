import pytest

import xdef
from tests.helpers import refuses
from xdef._training.settings import resolve


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (r'out = "C:\new\temp"', "out in .* single quotes"),
        (r'data = ["a.nc", "D:\tables"]', "data in .* single quotes"),
        (r'out = "C:\Users"', "not valid TOML.* single quotes"),
        ('preset =\N{NO-BREAK SPACE}"tiny"', r"line 2.*preset =\\xa0"),
    ],
)
def test_a_mistyped_line_is_shown(tmp_path, line, message):
    (tmp_path / "run.toml").write_text(f"seed = 1\n{line}\n", encoding="utf-8")
    with refuses(message):
        resolve(tmp_path / "run.toml")


def test_years_and_days_need_no_quotes(tmp_path):
    (tmp_path / "run.toml").write_text("train = 2017\ncalibrate = 2018-03-01\nout = 'C:\\new'")
    settings = resolve(tmp_path / "run.toml")
    assert (settings.train, settings.calibrate, settings.out) == ("2017", "2018-03-01", "C:\\new")


def test_an_empty_config_file_is_noticed(tmp_path):
    (tmp_path / "run.toml").touch()
    with pytest.warns(xdef.XdefWarning, match="holds no settings"):
        assert resolve(tmp_path / "run.toml").preset == "small"
