"""Monte Carlo on the pendulum, against a NumPy loop with CasADi: `python -m benchmarks lipm`.

We are timed as a worker of `bipedjax run` is: drawing the trials, their bounds and tubes, walking,
and collecting every record. The peer walks the first few of the same trials.
"""

from dataclasses import replace

from benchmarks.ipopt import IpoptPlanner
from benchmarks.nlp import PeerPlanner
from benchmarks.peer.loop import walk
from benchmarks.peer.navigator import Course
from benchmarks.peer.pendulum import Pendulum
from benchmarks.sqp import SqpPlanner
from benchmarks.walks import SEED, compare, our_walks, paper_job, peer_trials, rates, timed
from bipedjax.sim.records import Ending
from bipedjax.study.batch import compile_job, walk_chunk
from bipedjax.study.sizing import Sizing


def measure(quick: bool = False, seed: int = SEED) -> list[dict]:
    routes, compared = (512, 8) if quick else (4096, 48)
    job = replace(paper_job("lipm", seed), sizing=Sizing(4096))
    compiling = timed(compile_job, job, lambda _: None)
    ours = timed(walk_chunk, job, 0, routes, lambda _: None)

    reached = int((ours.result["ending"] == Ending.REACHED).sum())
    trials, walked = peer_trials(job, compared), our_walks(ours.result)

    def row(name: str, planner: type[PeerPlanner], target: float) -> dict:
        building = timed(Course, job.setup, job.ground, planner)
        course = building.result
        peer = timed(lambda: [walk(course, t, Pendulum(course, t), job.steps) for t in trials])
        return {
            "work": f"LIPM Monte Carlo, {routes:,} routes",
            "peer": f"NumPy loop with {name}",
            "unit": "trials/s",
            **rates(ours, routes, peer, compared),
            "target": target,
            "quality": compare(walked, peer.result) | {"routes": routes, "routes_reached": reached},
            "compile_s": compiling.seconds,
            "peer_compile_s": building.seconds,
        }

    return [row("compiled SQP", SqpPlanner, 50), row("IPOPT", IpoptPlanner, 100)]
