"""`bipedjax throughput`."""

from dataclasses import dataclass, replace

from bipedjax.cli.options import Walking, parse
from bipedjax.errors import InputError


@dataclass(frozen=True, kw_only=True)
class MeasureThroughput(Walking):
    """Time batches of several sizes on this machine's device, to choose --batch and --sim."""

    batches: tuple[int, ...] = ()
    """Trials in a batch. Each size compiles anew. By default a few that suit the device."""
    steps: int = 16
    """Steps that each trial walks, at most."""


def main(arguments: list[str]) -> None:
    command = parse(MeasureThroughput, "throughput", arguments)
    from bipedjax.cli.display import Terminal, say, show_table
    from bipedjax.engines import ENGINES
    from bipedjax.validate import validate

    config, observer = validate(command.settings), Terminal()
    if not 1 <= command.steps <= 10_000:
        raise InputError(f"steps must be from 1 to 10,000, not {command.steps}.")
    from bipedjax.mpc.export import export_terms
    from bipedjax.runtime.devices import describe_device
    from bipedjax.runtime.pool import InProcess
    from bipedjax.study.checks import checked_job
    from bipedjax.study.plants import robot_digest
    from bipedjax.study.runner import require_batch
    from bipedjax.study.scene import prepare_scene
    from bipedjax.study.throughput import measure_throughput, usual_batches

    for size in command.batches:
        require_batch(size)
    robot_digest(config, command.walker)  # refuses a robot that cannot be used
    device, parts = describe_device(InProcess(), ENGINES[config.sim].on_host), command.parts()
    if device.warning:
        observer.notice(device.warning)
    scene = prepare_scene(config, observer, parts.get("map_model"))
    job = checked_job(config, scene, None, export_terms(parts.get("terms", ())), command.walker)
    job = replace(job, steps=command.steps)
    found = list(measure_throughput(job, command.batches or usual_batches(job), observer))
    show_table(
        f"{ENGINES[config.sim].title}, {command.steps} steps. Device: {device.text}",
        ("Batch", "Compiling, s", "Walking, s", "Steps/s", "Simulated s/s"),
        (
            (
                f"{row.batch:,}",
                f"{row.compile_s:.1f}",
                f"{row.walk_s:.2f}",
                f"{row.steps / row.walk_s:,.0f}",
                f"{row.steps * config.gait.step_time / row.walk_s:,.1f}",
            )
            for row in found
        ),
    )
    best = max(found, key=lambda row: row.steps / row.walk_s)
    say(f"The quickest was --batch {best.batch}. On a CPU, a run walks one batch on each core.")
