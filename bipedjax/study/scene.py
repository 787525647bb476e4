"""The ground of a study, with its survey and map."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from bipedjax.config import READING, Config, SurveyConfig
from bipedjax.errors import InputError, first_line
from bipedjax.io.maps import StoredMap, load_map, save_map
from bipedjax.io.sites import load_site
from bipedjax.io.storage import read_arrays, write_arrays
from bipedjax.io.truth import load_truth
from bipedjax.runtime.cache import cache_dir, digest, keep_compiled_code, source_digest, versions
from bipedjax.runtime.progress import Observer
from bipedjax.terrain.calibrate import MapModel, calibrate_map
from bipedjax.terrain.conformal import require_enough
from bipedjax.terrain.frame import Frame
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.site import Site
from bipedjax.terrain.survey import Survey, split_survey, survey


@dataclass(frozen=True, eq=False)
class Scene:
    """All in local metres; `frame` converts to and from the user's coordinates."""

    ground: Ground  # the truth; if `sampled`, only the measurements on a grid, for figures
    survey: Survey
    terrain_map: TerrainMap
    frame: Frame
    sampled: bool = False  # each trial walks on its own draw from the map's posterior
    suggested: np.ndarray | None = None  # (2, 2) start and goal
    notes: tuple[str, ...] = ()
    own_map: bool = False  # the map is of a user's model, and not of our GP
    # Only under a truth of its own, and neither is stored.
    measured: Ground | None = None  # the survey's heights on a grid
    truth_known: np.ndarray | None = None  # False where the truth has a hole

    @property
    def known(self) -> np.ndarray:
        """What the survey covers, at the ground's nodes. A truth may have more of those."""
        sizes = zip(self.survey.known.shape, self.ground.heights.shape, strict=True)
        nearest = (np.rint(np.linspace(0, old - 1, new)).astype(int) for old, new in sizes)
        return self.survey.known[np.ix_(*nearest)]


def make_scene(site: Site, points: Survey, terrain_map: TerrainMap, sampled: bool = False) -> Scene:
    suggested = None if site.start is None else np.array([site.start, site.goal], float)
    notes = (*site.notes, *points.notes)
    return Scene(site.ground, points, terrain_map, site.frame, sampled, suggested, notes)


def map_seed(config: Config) -> int:
    return config.seed if config.mapping.seed is None else config.mapping.seed


def prepare_scene(
    config: Config, observer: Observer | None = None, map_model: MapModel | None = None
) -> Scene:
    """Load, survey and map the config's ground. Cheap checks come before the fit."""
    keep_compiled_code()
    site = load_site(config.survey or config.terrain, *(getattr(config, key) for key in READING))
    require_on_map(config, site.frame, site.extent)
    truth = None if config.truth is None else load_truth(config, site)
    points = (survey if config.survey is None else split_survey)(site, config.mapping, config.seed)
    require_enough(len(points.calibration), config.delta)
    observer = observer or Observer()
    if map_model is None:
        terrain_map = cached_map(points, config.mapping, map_seed(config), observer)
    else:
        with observer.stage("Fitting your map"):
            terrain_map = _own_map(map_model, points)
    scene = make_scene(site, points, terrain_map, config.survey is not None and truth is None)
    if truth is not None:
        scene = replace(scene, ground=truth[0], truth_known=truth[1], measured=site.ground)
    return replace(scene, own_map=map_model is not None)


def require_on_map(config: Config, frame: Frame, extent: np.ndarray) -> None:
    for name, point in (("start", config.start), ("goal", config.goal)):
        if point is None:
            continue
        local = frame.to_local(point)
        if (local < 0).any() or (local > extent).any():
            x, y = np.sort(frame.to_user([np.zeros(2), extent]), axis=0).T
            raise InputError(
                f"The {name} ({point[0]:.10g}, {point[1]:.10g}) is off the map. Choose x from "
                f"{x[0]:.9g} to {x[1]:.9g} and y from {y[0]:.9g} to {y[1]:.9g}."
            )


def _own_map(map_model: MapModel, points: Survey) -> TerrainMap:
    try:
        predict = map_model(points.train.copy())
        return calibrate_map(predict, points.calibration, points.extent, points.known)
    except InputError:
        raise
    except Exception as error:  # whatever the user's code raises
        raise InputError(
            f"The map model failed ({first_line(error)}). It is given the (n, 3) training points, "
            "and must return a function from (n, 2) places to heights."
        ) from error


def ground_source(config: Config, scene: Scene) -> Any:
    """The ground of every trial, or the posterior from which each draws its own."""
    return surveyed_grounds(config, scene) if scene.sampled else scene.ground


def surveyed_grounds(config: Config, scene: Scene) -> Any:
    """The posterior of the ground, given the survey alone."""
    from bipedjax.terrain.posterior import fit_posterior

    fitted = scene.terrain_map
    if scene.own_map:  # a model must not be tested on grounds that it made up itself
        fitted = cached_map(scene.survey, config.mapping, map_seed(config), Observer())
    posterior = fit_posterior(fitted, scene.survey, config.mapping, config.seed)
    return posterior.with_obstacles(scene.measured or scene.ground, scene.survey.known)


def cached_map(points: Survey, config: SurveyConfig, seed: int, observer: Observer) -> TerrainMap:
    """`fit_map`, looked up by the survey's own numbers, so that an edited file is fitted anew."""
    inputs = (points.train, points.calibration, points.extent, points.known, asdict(config), seed)
    path = cache_dir("maps") / f"{digest(inputs, source_digest('terrain'), versions())}.npz"
    try:
        return load_map(path).terrain_map
    except (InputError, OSError):
        pass  # absent or damaged
    with observer.stage("Fitting the map"):
        from bipedjax.terrain.fit import fit_map  # GPJax takes seconds to import

        terrain_map = fit_map(points, config, seed)
    save_map(path, StoredMap(terrain_map, points), overwrite=True)
    return terrain_map


def save_scene(scene: Scene, directory: Path) -> None:
    stored = StoredMap(scene.terrain_map, scene.survey, scene.frame, scene.notes)
    save_map(directory / "map.npz", stored)
    ground = {"heights": scene.ground.heights, "extent": scene.ground.extent}
    ends = {} if scene.suggested is None else {"suggested": scene.suggested}
    write_arrays(
        directory / "ground.npz",
        ground | ends | {"sampled": scene.sampled, "own_map": scene.own_map},
    )


def load_scene(directory: Path) -> Scene:
    stored, arrays = load_map(directory / "map.npz"), read_arrays(directory / "ground.npz")
    ground = Ground(jnp.asarray(arrays["heights"]), jnp.asarray(arrays["extent"]))
    sampled, suggested = bool(arrays["sampled"]), arrays.get("suggested")
    return Scene(
        ground,
        stored.survey,
        stored.terrain_map,
        stored.frame,
        sampled,
        suggested,
        stored.notes,
        bool(arrays.get("own_map")),
    )
