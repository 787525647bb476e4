"""An exported policy in CPU kernels, against the C engine: `python -m benchmarks.policy`.

One peer runs the network in its own runtime: ONNX Runtime, or torch for TorchScript. The other runs
it in JAX. All walk the same trials in this process, as a worker of `bipedjax run` does. The clock
is processor time, and compiling is left out.
"""

from dataclasses import replace
from pathlib import Path

import tyro

from benchmarks.walks import SEED, timed
from bipedjax.config import Config
from bipedjax.errors import InputError
from bipedjax.robots import Walker, policy_walker
from bipedjax.robots.policies.controller import PolicyController, RuntimeController
from bipedjax.robots.policies.onnx_file import RuntimeNetwork
from bipedjax.robots.policies.torch_runtime import TorchNetwork
from bipedjax.robots.policies.torchscript import is_torch_archive
from bipedjax.study.batch import walk_chunk
from bipedjax.study.evaluate import score
from bipedjax.study.experiment import load_parts, make_experiment
from bipedjax.study.intervals import trial_rate
from bipedjax.study.scene import Scene, prepare_scene

TARGET = 4
File = tyro.conf.Positional[Path]
Place = tuple[float, float] | None


def in_own_runtime(walker: Walker, policy: Path) -> tuple[Walker, str]:
    ours, reason = walker.controller, "this benchmark asks for its own runtime"
    if not isinstance(ours, PolicyController):
        raise InputError(f"{policy} does not become a JAX function, so it has no fast path.")
    if is_torch_archive(policy):
        network = TorchNetwork(policy, ours.network.ports.size, reason)
    else:
        network = RuntimeNetwork(policy, ours.network.ports, reason)
    controller = RuntimeController(ours.wiring, network, ours.period)
    return replace(walker, controller=controller), network.runtime


def walk(config: Config, scene: Scene, walker: Walker) -> tuple[float, str]:
    """Trials a second, and how they went."""
    experiment = make_experiment(config, scene, load_parts(config, {"robot": lambda: walker}))
    job, count = experiment.job, config.trials
    walk_chunk(replace(job, steps=2), 0, count, lambda _: None)  # this compiles
    _, seconds, records = timed(walk_chunk, job, 0, count, lambda _: None)
    rate = trial_rate(int(score(experiment, records)["succeeded"].sum()), count)
    return count / seconds, (
        f"{rate.count}/{count} succeeded [{rate.low:.0%}, {rate.high:.0%}], in "
        f"{records['steps'].mean():.1f} steps; {records['backend/name'][0]}"
    )


def main(
    model: File,
    policy: File,
    policy_config: tyro.conf.Positional[Path | None] = None,
    terrain: str = "stairs",
    start: Place = None,
    goal: Place = None,
    trials: int = 64,
    peer_trials: int = 16,
) -> None:
    """Print each side's trials a second. The arguments are those of `bipedjax run`."""
    config = Config(terrain, start=start, goal=goal, trials=trials, seed=SEED)
    walker = policy_walker(model, policy, policy_config)
    (own, runtime), scene = in_own_runtime(walker, policy), prepare_scene(config)
    ours, quality = walk(config, scene, walker)
    print(f"MJX: {ours:.3g} trials/s; {quality}", flush=True)
    for name, peer in ((runtime, own), ("JAX", walker)):
        rate, quality = walk(replace(config, sim="mujoco", trials=peer_trials), scene, peer)
        print(f"The C engine with {name}: {rate:.3g} trials/s; {quality}")
        met = "met" if ours >= TARGET * rate else "MISSED"
        print(f"  Ratio {ours / rate:.1f}, target {TARGET} {met}", flush=True)


if __name__ == "__main__":
    try:
        tyro.cli(main)
    except InputError as error:
        raise SystemExit(str(error)) from None
