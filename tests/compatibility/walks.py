"""A short walk for each planner and engine. Each has the shapes of another test's programs."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

import bipedjax as bj
from tests.robots import tiny

STEPS = 10
BASE = bj.Config(
    "T4",
    trials=3,
    without=("tube", "intervals"),
    mapping=bj.SurveyConfig(kernel="rbf", seed=0),
    vary=bj.VariationConfig(noise=0.01, mass=0.05, push=20),
)
WALKS = [
    *(f"smooth-{sim}" for sim in ("lipm", "mjx", "mujoco")),
    *(f"{planner}-{sim}" for planner in ("footholds", "velocity") for sim in ("mjx", "mujoco")),
]
FIELDS = "foothold", "com", "error", "error_momentum", "torque_rms", "half_width"


def reference_walk(name, scratch):
    planner, sim = name.split("-")
    config = replace(BASE, sim=sim)
    if planner == "smooth":
        result = bj.run(config, workers=0)
    elif planner == "velocity":
        ends = {"relief": 0.01, "start": (2, 3), "goal": (3, 3)}
        result = bj.run(replace(config, model=tiny.write_model(scratch), **ends), robot=tiny.make)
    else:
        site = bj.load_site("stairs-4")
        heights = ndimage.gaussian_filter(np.asarray(site.ground.heights), 0.6)
        terrain_map = bj.map_from_heights(heights, site.extent, 0.003)
        result = bj.simulate(site, bj.survey(site), terrain_map, None, config, workers=0)
    return {key: result.records[key][:, :STEPS] for key in FIELDS} | {
        "ending": result.records["ending"]
    }
