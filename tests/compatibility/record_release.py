"""Record what a release stores, exports and walks:
`python -m tests.compatibility.record_release FOLDER`.

Run it with that release of bipedjax installed, in its own tree. The archives beside this file came
from it.
"""

import json
import os
import shutil
import sys
import tempfile
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

import bipedjax as bj
from bipedjax.cli import main
from tests.compatibility.surface import released, surface
from tests.compatibility.walks import WALKS, reference_walk

MAPPING = bj.SurveyConfig(points=200, grid=20, kernel="rbf", seed=0)
PENDULUM = bj.Config("T4", sim="lipm", trials=4, start=(1, 1), goal=(3, 2), mapping=MAPPING)


class Interrupter(bj.Observer):
    @contextmanager
    def stage(self, name, total=None):
        if name == "Saving":
            raise KeyboardInterrupt
        yield lambda done: None


def record():
    Path("surface.json").write_text(json.dumps(released(surface())))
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

    with tempfile.TemporaryDirectory() as scratch:
        walks = {name: reference_walk(name, Path(scratch)) for name in WALKS}
    np.savez("walks.npz", **{f"{n}/{k}": v for n, walk in walks.items() for k, v in walk.items()})


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    folder.mkdir()
    os.chdir(folder)
    record()
    shutil.make_archive(str(folder), "xztar", folder)
