"""A run's report: one figure, and one page that needs no other file."""

import base64
import hashlib
from collections.abc import Callable
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bipedjax.engines import ENGINES
from bipedjax.io.storage import atomic
from bipedjax.navigation.setup import Method
from bipedjax.report import maps, onsets, style, tracking, verdict
from bipedjax.report.failures import (
    OUTCOMES,
    Failure,
    Place,
    coordinates,
    count_causes,
    failed_trials,
    failures,
    in_words,
    worst_places,
)
from bipedjax.report.overview import overview, title
from bipedjax.report.playback import playback
from bipedjax.report.sample import example_trial
from bipedjax.sim.records import Ending
from bipedjax.study.guarantees import has_tube
from bipedjax.study.result import Result
from bipedjax.study.statistics import ESTIMATOR_LABELS
from bipedjax.validate import flatten

MOST_ROWS = 20  # failures in the table
MOST_PLACES, MOST_EXAMPLES = 4, 3
MAP, CHART, EXAMPLE = (5.6, 5.3), (5.6, 3.7), (5.6, 4.3)  # inches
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
Panel = Callable[[Axes, Result], None]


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
    summary, config = result.summary, result.config
    failed, failure_pictures = _failures(result, failures(result))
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
        "in_words": in_words,
        "coordinates": partial(coordinates, result.scene.frame),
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
        pictures=_pictures(result) | {"failures": failure_pictures},
        **failed,
        frame=result.scene.frame,
        settings={k: v for k, v in settings.items() if v not in (None, [])},
    )


def _failures(result: Result, found: list[Failure]) -> tuple[dict[str, Any], list[Picture]]:
    """What failures.html shows."""
    places, grounds = worst_places(found, MOST_PLACES), onsets.trial_grounds(result)
    listed = {each.trial: each for each in (*(place.example for place in places), *found)}
    falls = [each for each in listed.values() if each.ending in (Ending.FELL, Ending.DIVERGED)]
    clips = playback(result, falls, grounds)
    script = resources.files("bipedjax.report").joinpath("player.js").read_text("utf-8")
    return {
        "failed": len(failed_trials(result)),
        "examined": len(found),
        "causes": count_causes(found),
        "places": places,
        "failures": found[:MOST_ROWS],
        "outcomes": OUTCOMES,
        "falls": result.summary["fell"] + result.summary["diverged"],
        "playback": clips,
        "playable": {clip["trial"] for clip in clips["clips"]} if clips else (),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }, _failure_pictures(result, found, places, grounds)


def _pictures(result: Result) -> dict[str, list[Picture]]:
    draw, plan = partial(_draw, result), _plan_size(result)
    trial, portrait = example_trial(result), tracking.plot_phase_portrait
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
    return pictures


def _failure_pictures(
    result: Result, found: list[Failure], places: list[Place], grounds: onsets.Grounds
) -> list[Picture]:
    if not found:
        return []
    panel = partial(maps.mark_failures, found=found, places=places)
    text = "Where each began to go wrong. The worst places are numbered."
    pictures = [_draw(result, panel, _plan_size(result), text)]
    for example in [place.example for place in places if place.example.step >= 0][:MOST_EXAMPLES]:
        close_up = partial(onsets.plot_onset, failure=example, grounds=grounds)
        signs = partial(onsets.plot_signs, failure=example)
        pictures += [
            _draw(result, close_up, EXAMPLE, example.evidence),
            _draw(result, signs, EXAMPLE, "The darker a cell, the further from a usual step."),
        ]
    return pictures


def _draw(result: Result, panel: Panel, size: tuple[float, float], text: str) -> Picture:
    figure = Figure(figsize=size, layout="constrained", facecolor="white")
    ax = figure.add_subplot()
    panel(ax, result)
    return Picture(base64.b64encode(style.png(figure)).decode(), ax.get_title("left"), text)


def _plan_size(result: Result) -> tuple[float, float]:
    width, depth = np.asarray(result.scene.ground.extent, float)
    return MAP[0], 1.3 + (MAP[1] - 1.3) * float(np.clip(depth / width, 0.3, 1.3))
