"""A local planner of your own: pure pursuit along the route, with no MPC.

The command line takes it too: bipedjax run --planner examples/own_planner.py:PurePursuit
"""

import jax
import jax.numpy as jnp

import bipedjax as bj

Phase = bj.navigation.Phase


class PurePursuit(bj.navigation.LocalPlanner):
    """Its memory is the speed that it last asked for."""

    pace: float = 0.5  # m/s

    def first_memory(self, setup: bj.navigation.Setup) -> jax.Array:
        return jnp.zeros(())

    def plan(
        self, setup: bj.navigation.Setup, task: bj.navigation.Task, state: bj.navigation.Navigator
    ) -> bj.navigation.Decision:
        here = (state.foot[:2] + state.other[:2]) / 2
        distance = jnp.linalg.norm(task.goal - here)
        east, north = bj.navigation.desired_direction(setup, task, here)
        error = jnp.arctan2(north, east) - state.step.heading
        bearing = (error + jnp.pi) % (2 * jnp.pi) - jnp.pi

        # It slows for a sharp turn and for the goal, and changes speed gently.
        arriving = distance < 0.4
        wanted = jnp.where(arriving, 0, jnp.minimum(self.pace * jnp.cos(bearing), distance / 2))
        speed = jnp.clip(wanted, jnp.maximum(state.memory - 0.15, 0), state.memory + 0.15)
        turn = jnp.where(arriving, 0, jnp.clip(bearing, -setup.gait.max_turn, setup.gait.max_turn))

        stopped = (state.phase >= Phase.STOP) & (state.memory == 0)
        phase = jnp.where(arriving, jnp.where(stopped, Phase.REST, Phase.STOP), Phase.WALK)
        return bj.navigation.take_step(setup, state, speed, turn, phase, memory=speed)


if __name__ == "__main__":
    mapping = bj.SurveyConfig(kernel="rbf")
    config = bj.Config("T4", trials=8, without=("tube", "intervals"), mapping=mapping)
    for name, planner in (("Pure pursuit", PurePursuit()), ("The MPC", None)):
        summary = bj.run(config, planner=planner).summary
        print(f"{name}: {summary['succeeded']} routes, in {summary['sim_time_mean']:.1f} s each.")
