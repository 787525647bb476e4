"""Whole Digit trials in CPU kernels, against the release's C engine: `python -m benchmarks trials`.

Each side is a process of its own on the same core, and is timed as a worker of `bipedjax run` is:
drawing the trials, solving their routes, walking, and collecting every record. Both walk the same
trials with the default config, uncalibrated.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.release import ROOT, unpack_release
from benchmarks.walks import SEED
from bipedjax.kernels.machine import host

TARGETS = {"T4": 10, "stairs": 12}
AVX2_TARGET = 6
TYPICAL = {"hardware": "typical"}
# It must run with the release's package too.
SCRIPT = """
import json, sys, time
import numpy as np
from bipedjax.config import Config
from bipedjax.study.batch import compile_job, walk_chunk
from bipedjax.study.scene import prepare_scene
from bipedjax.study.statistics import summarise

config = Config(**json.loads(sys.argv[1]))
scene = prepare_scene(config)
try:
    from bipedjax.study.evaluate import score
    from bipedjax.study.experiment import Parts, make_experiment
    job = make_experiment(config, scene, Parts())
except ImportError:
    from bipedjax.study.checks import unchecked_job
    from bipedjax.study.outputs import for_user
    job = unchecked_job(config, scene, None, ())
    score = lambda job, records: for_user(scene, job)(records)
began = time.perf_counter()
compile_job(job, lambda _: None)
ready = time.perf_counter()
walked = 0
while time.perf_counter() - ready < 10:  # s; a shorter timing is at the mercy of the machine
    records = walk_chunk(job, 0, config.trials, lambda _: None)
    walked += config.trials
rate = walked / (time.perf_counter() - ready)
found = summarise(score(job, records))["intervals"]
backend = str(records.get("backend/name", ["xla"])[0])
print(json.dumps(found | {"rate": rate, "compile_s": ready - began, "backend": backend}))
"""


def measure(quick: bool = False, seed: int = SEED) -> list[dict]:
    widest, rows = host().name, []
    with tempfile.TemporaryDirectory() as folder:
        release = unpack_release(Path(folder))
        for terrain, target in TARGETS.items():
            config = {"terrain": terrain, "seed": seed, "trials": 16 if quick else 64}
            peer = _walk(release, config | {"sim": "mujoco"}, widest)
            narrower = {"AVX2": AVX2_TARGET} if widest == "AVX-512" else {}
            for simd, wanted in ({widest: target} | narrower).items():
                rows.append(_row(terrain, _walk(ROOT, config, simd), peer) | {"target": wanted})
            ideal, typical = rows[-1 - len(narrower)], _walk(ROOT, config | TYPICAL, widest)
            rows.append(
                {
                    "work": f"Digit trials on {terrain}, with typical hardware",
                    "peer": "the same with ideal hardware",
                    "unit": "trials/s",
                    "ours": typical["rate"],
                    "peer_figure": ideal["ours"],
                    "ratio": typical["rate"] / ideal["ours"],
                    "target": 0.7,
                    "quality": {"succeeded": typical["succeeded"]["count"]},
                }
            )
    return rows


def _walk(code: Path, config: dict, simd: str) -> dict:
    environment = os.environ | {"PYTHONPATH": str(code), "BIPEDJAX_SIMD": simd}
    command = [sys.executable, "-P", "-c", SCRIPT, json.dumps(config)]
    return json.loads(subprocess.check_output(command, env=environment))


def _row(terrain: str, ours: dict, peer: dict) -> dict:
    successes = [side["succeeded"] for side in (ours, peer)]
    return {
        "work": f"Digit trials on {terrain}, --sim mjx, {ours['backend']}",
        "peer": "the last release, --sim mujoco",
        "unit": "trials/s",
        "ours": ours["rate"],
        "peer_figure": peer["rate"],
        "ratio": ours["rate"] / peer["rate"],
        "quality": {
            "trials": successes[0]["total"],
            "succeeded": [side["count"] for side in successes],
            "intervals_overlap": max(s["low"] for s in successes)
            <= min(s["high"] for s in successes),
            "ane": [side["ane"]["value"] for side in (ours, peer)],
            "ane_gap_percent": 100 * (ours["ane"]["value"] / peer["ane"]["value"] - 1),
        },
        "compile_s": ours["compile_s"],
        "peer_compile_s": peer["compile_s"],
    }
