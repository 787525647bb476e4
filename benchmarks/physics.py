"""Our MJX physics against stock `mjx.step`: `python -m benchmarks physics`.

The stock engine gets our own model and, unless the run is quick, the full linkage too. All drop the
same robots onto T3 and hold their joints. They share the time step, the number of Newton steps, the
friction cone, the ground and the compiler's options. The C engine, converged and in float64 on the
full linkage, judges them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

from benchmarks.digit import postures
from benchmarks.walks import SEED, Timed, rates, timed
from bipedjax.config import GaitConfig
from bipedjax.engines import ENGINES
from bipedjax.io.sites import load_site
from bipedjax.lipm.gait import Gait
from bipedjax.robots.digit.kinematics import Robot
from bipedjax.robots.digit.mjcf import DigitAdapter, digit_anatomy
from bipedjax.robots.digit.model import TIME_STEP, digit_model, digit_spec
from bipedjax.robots.digit.parameters import HINGES
from bipedjax.robots.digit.plant import MjxPlant
from bipedjax.robots.engines.mjx import Physics, mjx
from bipedjax.robots.ground import add_ground
from bipedjax.runtime.cache import keep_compiled_code
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground
from bipedjax.xla import COMPILER_OPTIONS

DROP = 0.01  # m
STEPS = 160  # 0.4 s: joints held stiff do not balance a robot for much longer
JUDGED = 8  # robots


class Hold(NamedTuple):
    """A servo on each motor, which keeps the angle that it started at."""

    qpos: np.ndarray
    qvel: np.ndarray
    stiffness: np.ndarray
    damping: np.ndarray

    @classmethod
    def of(cls, model: mujoco.MjModel) -> "Hold":
        joints = model.actuator_trnid[:, 0]
        names = [model.joint(joint).name.split("-", 1)[1] for joint in joints]
        armature = np.array([HINGES[name].armature for name in names])
        stiffness = 2e4 * armature
        return cls(model.jnt_qposadr[joints], model.jnt_dofadr[joints], stiffness, 100 * armature)

    def __call__(self, start: Any, qpos: Any, qvel: Any) -> Any:
        return self.stiffness * (start - qpos)[self.qpos] - self.damping * qvel[self.qvel]


def measure(quick: bool = False, seed: int = SEED) -> list[dict]:
    keep_compiled_code()
    engine = ENGINES["mjx"]
    lanes = engine.cpu_lanes if jax.default_backend() == "cpu" else engine.accelerator_lanes
    ground = load_site("T3").ground
    starts = draw_starts(ground, lanes, seed)
    linkage = stock_model(ground, True)
    linked = np.array([*map(DigitAdapter(digit_anatomy(digit_spec(full=True))).pose, starts)])
    repeats, simulated = 1 if quick else 3, lanes * STEPS * TIME_STEP
    compiling, ours = _time(our_drop(ground), (starts,), repeats)
    truth = np.array([converged_drop(stock_model(ground, True), qpos) for qpos in linked[:JUDGED]])

    def gap(first: np.ndarray, second: np.ndarray) -> dict[str, float]:
        worst = 1e3 * np.linalg.norm(first[:JUDGED] - second[:JUDGED], axis=-1).max(1)
        return {"median": float(np.median(worst)), "worst": float(worst.max())}

    def row(name: str, model: mujoco.MjModel, qpos: np.ndarray, target: float) -> dict:
        peer_compiling, peer = _time(stock_drop(model), (qpos,), repeats)
        quality = {
            "lanes": lanes,
            "torso_gap_mm": gap(ours.result, peer.result),
            "our_gap_to_c_engine_mm": gap(ours.result, truth),
            "peer_gap_to_c_engine_mm": gap(peer.result, truth),
            "torso_travel_mm": gap(truth, truth[:, :1]),
        }
        return {
            "work": "Digit physics in MJX",
            "peer": f"stock vmapped mjx.step, {name}, {model.nv} degrees of freedom",
            "unit": "simulated s/s",
            **rates(ours, simulated, peer, simulated),
            "target": target,
            "quality": quality,
            "compile_s": compiling,
            "peer_compile_s": peer_compiling,
        }

    rows = [row("our model", stock_model(ground, False), starts, 2)]
    return rows if quick else [*rows, row("full linkage", linkage, linked, 3)]


def draw_starts(ground: Ground, count: int, seed: int) -> np.ndarray:
    """Standing postures at random places and headings, just above the ground."""
    random = np.random.default_rng(seed)
    places = random.uniform(0.1, 0.9, (count, 2)) * np.asarray(ground.extent)
    headings, gait = random.uniform(-np.pi, np.pi, count), Gait.from_config(GaitConfig())
    qpos = np.array(postures(Robot.digit(), gait, ground, places, headings)[0], float)
    qpos[:, 2] += DROP
    return qpos


def stock_model(ground: Ground, full: bool) -> mujoco.MjModel:
    """Digit on `ground` as a height field: our own model, or the `full` linkage."""
    spec = digit_spec(full=full)
    add_ground(spec, ground)
    return spec.compile()


def our_drop(ground: Ground) -> Callable:
    """From one robot's `qpos` to the path of its torso."""
    hold, zero, one = Hold.of(digit_model()), jnp.zeros(()), jnp.ones(())
    conditions = Conditions(zero, zero, zero, one, one, zero, zero, zero)
    simulator = MjxPlant().simulator

    def drop(start: jax.Array) -> jax.Array:
        def step(physics: Physics, _: None) -> tuple[Physics, jax.Array]:
            torques = hold(start, physics.readout.qpos, physics.readout.qvel)
            physics = simulator.step(ground, conditions, physics, torques, jnp.zeros(6))
            return physics, physics.readout.qpos[:3]

        return jax.lax.scan(step, simulator.start(start, jnp.zeros(2)), length=STEPS)[1]

    return drop


def stock_drop(digit: mujoco.MjModel) -> Callable:
    hold = Hold.of(digit)
    model, empty = mjx.put_model(digit, impl="jax"), mjx.make_data(digit, impl="jax")

    def drop(start: jax.Array) -> jax.Array:
        # Like ours, it carries only what the next step reads.
        def step(state: tuple, _: None) -> tuple[tuple, jax.Array]:
            qpos, qvel, warm = state
            ctrl = hold(start, qpos, qvel)
            data = mjx.step(
                model, empty.replace(qpos=qpos, qvel=qvel, qacc_warmstart=warm, ctrl=ctrl)
            )
            return (data.qpos, data.qvel, data.qacc_warmstart), data.qpos[:3]

        return jax.lax.scan(step, (start, empty.qvel, empty.qacc_warmstart), length=STEPS)[1]

    return drop


def converged_drop(model: mujoco.MjModel, start: np.ndarray) -> np.ndarray:
    """The same drop in the C engine. It raises the model's limits on iterations."""
    model.opt.iterations = model.opt.ls_iterations = 100
    hold, data, path = Hold.of(model), mujoco.MjData(model), []
    data.qpos = start
    for _ in range(STEPS):
        data.ctrl = hold(start, data.qpos, data.qvel)
        mujoco.mj_step(model, data)
        path.append(data.qpos[:3].copy())
    return np.array(path)


def _time(drop: Callable, starts: tuple[np.ndarray, ...], repeats: int) -> tuple[float, Timed]:
    """Seconds of tracing and compiling, and the quickest run."""
    program, inputs = (
        jax.jit(jax.vmap(drop), compiler_options=COMPILER_OPTIONS),
        jax.device_put(starts),
    )
    with jax.default_matmul_precision("highest"):
        compiling = timed(lambda: program.lower(*inputs).compile())
        runs = [timed(lambda: np.asarray(compiling.result(*inputs))) for _ in range(repeats)]
    return compiling.seconds, min(runs, key=lambda run: run.seconds)
