"""Panels of the ground. All draw in local metres, and label the axes with the user's origin."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LightSource, Normalize, to_rgba

from bipedjax.report import style
from bipedjax.report.failures import Failure, Place, failed_trials, failures, in_words
from bipedjax.report.sample import example_trial, first_trials, read_rows, read_trial, scope
from bipedjax.study.result import Result
from bipedjax.study.scene import Scene

MOST_PATHS = 64
MOST_MARKS = 500
MOST_POINTS = 2000
MOST_NODES = 500  # along a side of an image
MARKS = {
    "slip": ("o", "#0a9bb5"),
    "trip": ("^", style.RED),
    "edge": ("D", style.AMBER),
    "hole": ("v", style.INK),
    "collision": ("X", "#c2278c"),
    "saturation": ("s", "#8a4b16"),
    "lost_position": ("P", style.PURPLE),
    "push": (">", style.GREEN),
    "high_step": ("^", style.AMBER),
    "constraint": ("s", style.RED),
    "blocked": ("s", style.PURPLE),
    "no_route": ("v", style.PURPLE),
    "divergence": ("P", style.RED),
    "unsure": ("o", style.MUTED),
}


def plot_terrain(ax: Axes, result: Result) -> None:
    """The true ground in relief, or the map's mean where there is no truth."""
    scene = result.scene
    points, heights, known = _nodes(scene)
    if scene.sampled:
        heights = np.asarray(scene.terrain_map.mean.at(points))
    heights = _heights(scene, heights)
    low, high = heights[known].min(), heights[known].max()
    norm = Normalize(low, max(high, low + 1e-3))
    dx, dy = points[1, 1] - points[0, 0]
    # Matplotlib takes row 0 for the top. The relief is exaggerated so that gentle ground shows.
    lift = 0.06 * float(points.max()) / max(high - low, 1e-3)
    light = LightSource(315, 50).hillshade(heights[::-1], min(lift, 4), dx, dy)[::-1]
    colours = style.EARTH(norm(heights))
    colours[..., :3] *= 0.8 + 0.2 * light[..., None]
    _image(ax, scene, colours, known, ScalarMappable(norm, style.EARTH), "height (m)")
    style.label_map(ax, "The map's mean" if scene.sampled else "The ground", scene.frame)


def plot_paths(ax: Axes, result: Result, trials: Iterable[int] | None = None) -> None:
    """Paths of the centre of mass over the terrain, with failures. By default the first 64."""
    chosen = first_trials(result, MOST_PATHS) if trials is None else np.fromiter(trials, int)
    plot_terrain(ax, result)
    starts, goals, coms = (read_rows(result, name, chosen) for name in ("start", "goal", "com"))
    paths = np.concatenate([starts[:, None], coms], axis=1)
    lines = [path[np.isfinite(path).all(axis=1)] for path in paths]
    few = len(chosen) <= 16
    width, alpha, size = (1.4, 0.9, 1.0) if few else (0.8, 0.6, 0.5)
    ax.add_collection(LineCollection(lines, colors=style.BLUE, linewidths=width, alpha=alpha))
    dots: dict[str, Any] = {"zorder": 3, "linewidths": 0.7}
    ax.scatter(*starts.T, s=22 * size, c="white", edgecolors=style.INK, label="Start", **dots)
    ax.scatter(*goals.T, s=80 * size, c=style.INK, marker="*", lw=0, zorder=3, label="Goal")
    _mark(ax, result, failures(result, np.intersect1d(failed_trials(result), chosen)))
    surface = "the map's mean" if result.scene.sampled else "the terrain"
    style.label_map(ax, f"Paths on {surface}, {scope(result, len(chosen))}", result.scene.frame)
    style.legend(ax, 4)


def plot_failures(ax: Axes, result: Result) -> None:
    """Where trials began to go wrong, by cause: the first 500 that failed."""
    mark_failures(ax, result, failures(result, failed_trials(result)[:MOST_MARKS]), [])


def mark_failures(ax: Axes, result: Result, found: list[Failure], places: list[Place]) -> None:
    """As `plot_failures`, with the `places` numbered."""
    plot_terrain(ax, result)
    _mark(ax, result, found[:MOST_MARKS])
    extent, failed = np.asarray(result.scene.ground.extent), len(failed_trials(result))
    for number, place in enumerate(places):
        # The labels fan out, and towards the middle from a place near the rim.
        centre, turn = np.clip(place.example.place, 0, extent), np.pi * (0.25 + number / 2)
        way, inward = np.array([np.cos(turn), np.sin(turn)]), 0.5 - centre / extent
        way = np.where(np.abs(inward) > 0.35, np.sign(inward) * (0.4 + 0.3 * number), way)
        ax.annotate(
            str(number + 1),
            tuple(centre),
            tuple(45 * way),
            textcoords="offset points",
            bbox={"boxstyle": "circle,pad=0.2", "color": style.INK},
            arrowprops={"arrowstyle": "-", "color": style.INK, "lw": 0.8},
            **{"ha": "center", "va": "center", "color": "white", "fontsize": 9, "zorder": 6},
        )
    part = f", {MOST_MARKS} of {failed:,}" if failed > MOST_MARKS else ""
    style.label_map(ax, f"Where failures began{part}", result.scene.frame)
    style.legend(ax, 4)


def plot_map_error(ax: Axes, result: Result) -> None:
    """The true ground less the map's mean, or the map's own half-width where there is no truth."""
    scene, terrain_map = result.scene, result.scene.terrain_map
    points, heights, known = _nodes(scene)
    if scene.sampled:
        unit = terrain_map.half_width(points[0, 0], result.config.delta) / terrain_map.scale(
            points[0, 0]
        )
        values = float(unit) * np.asarray(terrain_map.scale.at(points))
        key = ScalarMappable(Normalize(0, values[known].max()), colormaps["Blues"])
        title, name = "The map's uncertainty", "local half-width (m)"
    else:
        values = heights - np.asarray(terrain_map.mean.at(points))
        limit = max(np.abs(values[known]).max(), 1e-3)
        key = ScalarMappable(Normalize(-limit, limit), colormaps["RdBu_r"])
        title, name = "The map's error", "true height − map (m)"
    _image(ax, scene, key.to_rgba(values), known, key, name)
    train = scene.survey.train
    shown = train[np.random.default_rng(0).permutation(len(train))[:MOST_POINTS]]
    count = f"{len(shown):,} of {len(train):,}" if len(shown) < len(train) else f"{len(train):,}"
    ax.scatter(*shown[:, :2].T, s=2, c=style.INK, lw=0, alpha=0.6, label=f"{count} training points")
    style.label_map(ax, title, scene.frame)
    style.legend(ax)


def plot_profile(ax: Axes, result: Result, trial: int | None = None) -> None:
    """The map and its interval at each footstep of one trial, against the ground that was met."""
    trial = example_trial(result) if trial is None else trial
    title = f"The map along trial {trial}"
    names = ("landed", "true_height", "centre", "half_width")
    landed, truth, centre, width = read_trial(result, trial, *names)
    if not landed.any():
        return style.nothing(ax, title, "No foot landed.")
    steps = np.flatnonzero(landed)
    truth, centre, width = truth[steps], centre[steps], width[steps]
    missed = ~(np.abs(truth - centre) <= width)
    truth, centre = _heights(result.scene, truth), _heights(result.scene, centre)
    level = f"{100 * (1 - result.config.delta):g}% interval"
    ax.fill_between(steps, centre - width, centre + width, color=style.BAND, label=level)
    ax.plot(steps, centre, color=style.BLUE, lw=1.3, label="Expected height")
    ground = "Drawn ground" if result.scene.sampled else "True ground"
    ax.scatter(steps[~missed], truth[~missed], s=9, c=style.INK, lw=0, zorder=3, label=ground)
    outside = f"Outside: {missed.sum()} of {len(steps)}"
    ax.scatter(steps[missed], truth[missed], s=20, c=style.RED, lw=0, zorder=3, label=outside)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.locator_params(axis="x", integer=True)
    style.label(ax, title, "step", "height at the foothold (m)")
    style.legend(ax, 4)


def _nodes(scene: Scene) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places, heights and known mask of the ground's nodes, thinned if there are very many."""
    heights, (width, depth) = np.asarray(scene.ground.heights), np.asarray(scene.ground.extent)
    rows, columns = (
        np.linspace(0, count - 1, min(count, MOST_NODES)).round().astype(int)
        for count in heights.shape
    )
    x, y = columns * width / columns[-1], rows * depth / rows[-1]
    kept = np.ix_(rows, columns)
    return np.stack(np.meshgrid(x, y), axis=-1), heights[kept], scene.known[kept]


def _heights(scene: Scene, local: np.ndarray) -> np.ndarray:
    """Metres above the user's datum, whatever the file's unit."""
    return local.astype(float) + scene.frame.origin[2] * scene.frame.scale[2]


def _image(
    ax: Axes, scene: Scene, colours: np.ndarray, known: np.ndarray, key: ScalarMappable, name: str
) -> None:
    width, depth = np.asarray(scene.ground.extent, float)
    dx, dy = width / (known.shape[1] - 1) / 2, depth / (known.shape[0] - 1) / 2
    colours = np.where(known[..., None], colours, to_rgba(style.HOLE))
    box = (-dx, width + dx, -dy, depth + dy)
    ax.imshow(colours, origin="lower", extent=box, interpolation="bilinear")
    ax.set(xlim=(0, width), ylim=(0, depth))
    if not known.all():
        ax.scatter([], [], marker="s", c=style.HOLE, label="Not surveyed")
    style.colour_bar(ax, key, name)


def _mark(ax: Axes, result: Result, found: list[Failure]) -> None:
    extent = np.asarray(result.scene.ground.extent)
    for cause, (marker, colour) in MARKS.items():
        if places := [failure.place for failure in found if failure.cause == cause]:
            ax.scatter(
                *np.clip(places, 0, extent).T,
                s=55 if len(found) < 50 else 32,
                c=colour,
                marker=marker,
                edgecolors="white",
                linewidths=0.6,
                zorder=4,
                clip_on=False,
                label=in_words(cause).capitalize(),
            )
