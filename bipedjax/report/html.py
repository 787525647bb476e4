"""A run's report: one figure, and one page that needs no other file."""

import base64
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bipedjax.engines import ENGINES
from bipedjax.io.storage import atomic
from bipedjax.navigation.setup import Method
from bipedjax.report import maps, style, tracking, verdict
from bipedjax.report.failures import LOOK_BACK, OUTCOMES, failed_trials, failures
from bipedjax.report.overview import overview, title
from bipedjax.report.sample import example_trial
from bipedjax.study.guarantees import has_tube
from bipedjax.study.result import Result
from bipedjax.study.statistics import ESTIMATOR_LABELS
from bipedjax.validate import flatten

MOST_ROWS = 20  # failures in the table
MAP, CHART = (5.6, 5.3), (5.6, 3.7)  # inches
# Key, label, and what the mean is over.
MEANS = (
    ("threshold", "Conformal bound C, m", "trial"),
    ("gp_threshold", "The model's own Gaussian bound, m", "trial"),
    ("half_width", "Half-width at the feet, m", "step"),
    ("tube_radius", "Tube radius", "step"),
    ("ane", "Tracking error, CoM velocity", "step"),
    ("ane_momentum", "Tracking error, momentum velocity", "step"),
    ("torque_rms", "RMS torque, N m", "step"),
    ("steps_mean", "Footsteps to the goal", "trial"),
    ("sim_time_mean", "Time to the goal, s", "trial"),
    *((key, label, "step") for key, label in ESTIMATOR_LABELS.items()),
)


class Picture(NamedTuple):
    data: str  # a PNG in base64
    title: str
    caption: str


def write_report(result: Result, out: str | Path) -> Path:
    """Write overview.png and report.html into the folder `out`, and return the page's path."""
    folder = Path(out)
    folder.mkdir(parents=True, exist_ok=True)
    style.save(overview(result), folder / "overview.png")
    with atomic(folder / "report.html") as file:
        # A file's name need not be valid Unicode.
        file.write(page(result).encode(errors="backslashreplace"))
    return folder / "report.html"


def page(result: Result) -> str:
    summary, config, failed = result.summary, result.config, failed_trials(result)
    endings = result.records["ending"][failed]
    settings = flatten(summary["config"]) | ({"terrain": None} if config.survey else {})
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bipedjax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "percent": verdict.percent,
        "span": verdict.span,
        "finding": verdict.finding,
        "commas": "{:,}".format,
        "number": verdict.number,
        "mean_span": verdict.mean_span,
    }
    return environment.get_template("page.html").render(
        title=title(result),
        summary=summary,
        config=config,
        has_body=ENGINES[config.sim].has_body,
        method=verdict.method_name(config),
        headline=verdict.headline(summary, config),
        outcome=verdict.outcome(summary),
        promised=verdict.promised_rates(summary, config),
        others=verdict.other_rates(summary, config),
        caveats=verdict.caveats(summary, config),
        certificate=verdict.certificate_text(summary, config),
        means={
            label: summary["intervals"][key] | {"unit": unit}
            for key, label, unit in MEANS
            if key in summary
        },
        pictures=_pictures(result, len(failed) > 0),
        failed=len(failed),
        outcomes={name: int(np.sum(endings == ending)) for ending, name in OUTCOMES.items()},
        failures=_failure_rows(result, failed[:MOST_ROWS]),
        look_back=LOOK_BACK,
        frame=result.scene.frame,
        settings={k: v for k, v in settings.items() if v not in (None, [])},
    )


def _pictures(result: Result, any_failed: bool) -> dict[str, list[Picture]]:
    def draw(
        panel: Callable[[Axes, Result], None], size: tuple[float, float], text: str
    ) -> Picture:
        figure = Figure(figsize=size, layout="constrained", facecolor="white")
        ax = figure.add_subplot()
        panel(ax, result)
        return Picture(base64.b64encode(style.png(figure)).decode(), ax.get_title("left"), text)

    trial, portrait = example_trial(result), tracking.plot_phase_portrait
    width, depth = np.asarray(result.scene.ground.extent, float)
    plan = (MAP[0], 1.3 + (MAP[1] - 1.3) * float(np.clip(depth / width, 0.3, 1.3)))
    pictures = {
        "Paths and the map": [
            draw(maps.plot_paths, plan, "The centre of mass, from step to step."),
            draw(maps.plot_map_error, plan, "The planner sees only the map, never the ground."),
        ]
    }
    if result.records["steps"].any():
        pictures["Intervals and tubes"] = [
            draw(maps.plot_profile, CHART, "Each interval was fixed before the foot touched."),
        ]
    tracks = has_tube(result.summary) and result.records["steps"].any()
    if tracks:
        pictures["Intervals and tubes"] += [
            draw(tracking.plot_tube_use, CHART, "A step that ends in a fall is never held.")
        ]
    if tracks and trial in result.traces and result.records["steps"][trial]:
        pictures["Intervals and tubes"] += [
            draw(portrait, CHART, "Mid-walk. Energy is positive between a foot's asymptotes."),
            draw(
                partial(portrait, around="worst"),
                CHART,
                "Its worst step. Red is outside the tube at that instant.",
            ),
        ]
    method = Method.from_config(result.config)
    if method.torque and tracks:
        source = "An external torque" if method.external else "The stance ankle's torque"
        pictures["Torques"] = [
            draw(tracking.plot_torque, CHART, f"{source}, at the control rate."),
            draw(tracking.plot_peak_torques, CHART, "The tube's proof holds only below the limit."),
        ]
    if any_failed:
        pictures["failures"] = [draw(maps.plot_failures, plan, "A refused trial is at its start.")]
    return pictures


def _failure_rows(result: Result, trials: np.ndarray) -> list[dict[str, Any]]:
    frame = result.scene.frame
    digits = 7 if frame.units[0].startswith("degree") else 2  # about a centimetre
    return [
        failure._asdict()
        | {
            "outcome": OUTCOMES[failure.ending],
            "place": ", ".join(f"{value:.{digits}f}" for value in frame.to_user(failure.place)),
        }
        for failure in failures(result, trials)
    ]
