import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bipedjax.config import CalibrationConfig, Config, GaitConfig, VariationConfig
from bipedjax.errors import InputError
from bipedjax.io.configs import load_config, save_config
from bipedjax.presets import PRESETS
from bipedjax.validate import validate

TEXT = 'terrain = "Höhe.tif"\ndelta = 0.2\nstart = [1, 2.5]\n[gait]\nmax_speed = 1\n'


def test_a_saved_config_loads_unchanged(tmp_path):
    config = Config(
        terrain='a "b"\\c.tif',
        start=(500000.123456789, 0.1),
        without=("tube",),
        gait=GaitConfig(max_speed=1 / 3),
        hardware="harsh",
        vary=VariationConfig(push=50.0, push_direction=0.0, **PRESETS["typical"]),
    )
    save_config(config, tmp_path / "run.toml")
    assert load_config(tmp_path / "run.toml") == config


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings_give_the_same_config(tmp_path, encoding, newline):
    (tmp_path / "c.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    expected = Config(terrain="Höhe.tif", delta=0.2, start=(1.0, 2.5))
    assert load_config(tmp_path / "c.toml") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("detla = 0.1", "unknown key detla. Did you mean delta"),
        ("max_speed = 1", "Did you mean gait.max_speed"),
        ("[gait]\nspeed = 1", "unknown key gait.speed"),
        ("trials = 1.5", "trials must be a whole number"),
        ("trials = true", "trials must be a whole number"),
        ('delta = "0.1"', "delta must be a number"),
        ("start = [1]", "start must be a list of 2 numbers"),
        ('sim = "gazebo"', "one of mjx, mujoco, lipm"),
        ("gait = 3", "must be a table"),
        ("delta = 0,1", "not valid TOML.*line 1"),
        ('format = "1"', "Remove the quotes: format = 1"),
        ("format = 99", "Upgrade bipedjax"),
        ('terrain = "Höhe"', "not UTF-8"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "c.toml").write_bytes(text.encode("cp1252"))
    with pytest.raises(InputError, match=message):
        load_config(tmp_path / "c.toml")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delta": 0.0}, "between 0 and 1"),
        ({"delta": 1.0}, "between 0 and 1"),
        ({"delta": math.nan}, "finite"),
        ({"goal": (math.inf, 0)}, "finite"),
        ({"trials": 0}, "trials must be"),
        ({"seed": -1}, "seed must be"),
        ({"sim": "lipm", "controller": "passivity"}, "--sim mujoco"),
        ({"method": "paper", "without": ("tube",)}, "--without"),
        ({"terrain": "T1", "survey": "a.csv"}, "not both"),
        ({"delta": 0.005, "calibrate": CalibrationConfig(trials=198)}, "at least 199"),
    ],
)
def test_an_impossible_config_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        validate(replace(Config(), **changes))


def test_paths_and_numpy_values_become_plain():
    config = validate(Config(terrain=Path("a.tif"), start=np.array([1, 2]), seed=np.int64(3)))
    assert config == Config(terrain="a.tif", start=(1.0, 2.0), seed=3)
    assert type(config.seed) is int
