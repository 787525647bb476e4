"""The ground of a study, with its survey and map."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from bipedjax.config import Config, SurveyConfig
from bipedjax.errors import InputError, first_line
from bipedjax.io.maps import StoredMap, is_stored_map, load_map, read_map, save_map
from bipedjax.io.sites import load_about_route, load_truth, require_on_map, site_from_map
from bipedjax.io.storage import read_arrays, write_arrays
from bipedjax.runtime.cache import cache_dir, digest, keep_compiled_code, source_digest, versions
from bipedjax.runtime.progress import Observer
from bipedjax.study.refine import measure_truth, refine_in_rounds
from bipedjax.terrain.calibrate import MapModel, calibrate_map
from bipedjax.terrain.conformal import require_enough
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.sampling import SampledGrounds, sampled_grounds
from bipedjax.terrain.site import Frame, Site
from bipedjax.terrain.survey import Survey, split_survey, survey


@dataclass(frozen=True, eq=False)
class Scene:
    """All in local metres; `frame` converts to and from the user's coordinates."""

    ground: Ground  # the truth; if `sampled`, only the measurements on a grid, for figures
    survey: Survey
    terrain_map: TerrainMap
    frame: Frame
    sampled: bool = False  # each trial walks on its own ground, drawn from the survey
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
    config: Config,
    observer: Observer | None = None,
    map_model: MapModel | None = None,
    before_fitting: Callable[[Site, Survey], None] = lambda site, points: None,
) -> Scene:
    """Load, survey and map the config's ground. Cheap checks come before the fit."""
    keep_compiled_code()
    observer, stored = observer or Observer(), _stored_survey(config, map_model)
    if stored is None:
        site = load_about_route(config.survey or config.terrain, config)
    else:
        site = site_from_map(stored)
    require_on_map(config, site.frame, site.extent)
    truth = None if config.truth is None else load_truth(config, site)
    ends = _ends_to_refine(config, site) if config.refine else None
    if stored is not None:
        points, terrain_map = stored.survey, stored.terrain_map
    else:
        sample = survey if config.survey is None else split_survey
        points = sample(site, config.mapping, config.seed)
        require_enough(len(points.calibration), config.delta)
        if map_model is None:
            tell = partial(before_fitting, site, points)
            terrain_map = cached_map(points, config.mapping, map_seed(config), observer, tell)
        else:
            with observer.stage("Fitting your map"):
                terrain_map = _own_map(map_model, points)
    if ends is not None:
        measure = measure_truth(*truth or (site.ground, site.known))
        seeded = replace(config, seed=map_seed(config))
        terrain_map, points = refine_in_rounds(terrain_map, points, ends, seeded, measure, observer)
    scene = make_scene(site, points, terrain_map, config.survey is not None and truth is None)
    if truth is not None:
        scene = replace(scene, ground=truth[0], truth_known=truth[1], measured=site.ground)
    return replace(scene, own_map=map_model is not None)


def _stored_survey(config: Config, map_model: MapModel | None) -> StoredMap | None:
    if config.survey is None or not is_stored_map(config.survey):
        return None
    if map_model or config.size is not None or config.relief is not None or config.crop:
        raise InputError(
            "A stored map cannot be stretched, cropped or fitted anew. Do so in `bipedjax map`."
        )
    return load_map(config.survey)


def _ends_to_refine(config: Config, site: Site) -> np.ndarray:
    pairs = (config.start, site.start), (config.goal, site.goal)
    ends = [own if given is None else site.frame.to_local(given) for given, own in pairs]
    if any(end is None for end in ends):
        raise InputError("--refine measures along one route. Give --start X Y and --goal X Y.")
    return np.array(ends, float)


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


def ground_source(scene: Scene) -> Ground | SampledGrounds:
    """The ground of every trial, or else the pessimistic ones from which each draws its own."""
    return surveyed_grounds(scene, rough=True) if scene.sampled else scene.ground


def surveyed_grounds(scene: Scene, rough: bool) -> SampledGrounds:
    """Grounds that fit the survey. Where it resolves a foot, there is only one kind."""
    rough |= scene.terrain_map.resolves_a_foot
    return sampled_grounds(scene.terrain_map, scene.survey, scene.measured or scene.ground, rough)


def cached_map(
    points: Survey,
    config: SurveyConfig,
    seed: int,
    observer: Observer,
    before_fitting: Callable[[], None] = lambda: None,
) -> TerrainMap:
    """`fit_map`, looked up by the survey's own numbers, so that an edited file is fitted anew."""
    inputs = (points.train, points.calibration, points.extent, points.known, asdict(config), seed)
    path = cache_dir("maps") / f"{digest(inputs, source_digest('terrain'), versions())}.npz"
    try:
        return load_map(path).terrain_map
    except (InputError, OSError):
        pass  # absent or damaged
    before_fitting()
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
    stored, arrays = read_map(directory / "map.npz")[1], read_arrays(directory / "ground.npz")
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
