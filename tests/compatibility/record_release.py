"""Record what a release stores and exports: `python record_release.py FOLDER`.

Run it with that release of bipedjax installed. The folders beside this file came from it.
"""

import json
import os
import shutil
import sys
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from surface import surface

import bipedjax as bj
from bipedjax.cli import main

MAPPING = bj.SurveyConfig(points=200, grid=20, kernel="rbf", seed=0)
PENDULUM = bj.Config("T4", sim="lipm", trials=4, start=(1, 1), goal=(3, 2), mapping=MAPPING)


class Interrupter(bj.Observer):
    @contextmanager
    def stage(self, name, total=None):
        if name == "Saving":
            raise KeyboardInterrupt
        yield lambda done: None


def record():
    Path("surface.json").write_text(json.dumps(surface(), separators=(",", ":")))
    bj.save_config(replace(PENDULUM, mpc=bj.MpcConfig(swerve_weight=20)), "config.toml")
    bj.run(PENDULUM, "pendulum", traces=[0])
    with suppress(KeyboardInterrupt):
        bj.run(PENDULUM, "unfinished", traces=[], observer=Interrupter())
    Path("unfinished/.lock").unlink(missing_ok=True)
    main(["plan", "pendulum/map.npz", "--start", "1", "1", "--goal", "3", "2", "--out", "plan"])

    heights = np.tile(np.linspace(0, 0.2, 21), (21, 1))
    site, terrain_map = bj.site_from_heights(heights, 4), bj.map_from_heights(heights, (4, 4))
    config = replace(PENDULUM, sim="mujoco", method="paper", trials=2, goal=(2, 1.5))
    stages = site, bj.survey(site, MAPPING), terrain_map, None
    bj.simulate(*stages, config, "digit", traces=[0], workers=0)


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    folder.mkdir()
    os.chdir(folder)
    record()
    shutil.make_archive(str(folder), "xztar", folder)
