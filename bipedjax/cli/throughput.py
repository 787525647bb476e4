"""`bipedjax throughput`."""

from dataclasses import dataclass, replace

from bipedjax.cli.display import Terminal, say, show_table
from bipedjax.cli.options import Walking, WithBackend, parse
from bipedjax.engines import ENGINES
from bipedjax.errors import InputError
from bipedjax.validate import validate


@dataclass(frozen=True, kw_only=True)
class MeasureThroughput(WithBackend, Walking):
    """Time batches of several sizes on this machine's device, to choose --batch and --sim."""

    batches: tuple[int, ...] = ()
    """Trials in a batch. Each size compiles anew. By default a few that suit the device."""
    steps: int = 16
    """Steps that each trial walks, at most."""


def main(arguments: list[str]) -> None:
    command = parse(MeasureThroughput, "throughput", arguments)
    config, observer = validate(command.settings), Terminal()
    if not 1 <= command.steps <= 10_000:
        raise InputError(f"steps must be from 1 to 10,000, not {command.steps}.")
    from bipedjax.runtime.devices import describe_device
    from bipedjax.runtime.pool import InProcess
    from bipedjax.study.calibration import pilot_trials
    from bipedjax.study.checks import require_routes
    from bipedjax.study.experiment import load_parts, make_experiment
    from bipedjax.study.runner import require_batch
    from bipedjax.study.scene import prepare_scene
    from bipedjax.study.throughput import measure_throughput, usual_batches

    for size in command.batches:
        require_batch(size)
    parts = load_parts(config, options := command.options())
    device = describe_device(InProcess(), ENGINES[config.sim].on_host)
    if device.warning:
        observer.notice(device.warning)
    scene = prepare_scene(config, observer, options["map_model"])
    job = replace(make_experiment(config, scene, parts), steps=command.steps)
    require_routes(job, pilot_trials(job))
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
