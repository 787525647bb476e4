"""A sensor of your own: Digit with a bias on its velocity, drawn anew for each trial.

The command line takes it too: bipedjax run --robot examples/own_sensor.py:make --robot-arg size=0.1
"""

import dataclasses

import jax

import bipedjax as bj


class VelocityBias(bj.robots.Sensor):
    size: float  # m/s, the most in each axis

    def init(self, key: jax.Array, truth: bj.robots.Observation) -> jax.Array:
        return self.size * jax.random.uniform(key, (2,), minval=-1)

    def __call__(
        self,
        bias: jax.Array,
        key: jax.Array,
        truth: bj.robots.Observation,
        ground: bj.terrain.Ground,
        seen: bj.robots.Observation,
    ) -> tuple[jax.Array, bj.robots.Observation]:
        return bias, dataclasses.replace(seen, qvel=seen.qvel.at[:2].add(bias))


def make(size: float = 0.05) -> bj.robots.Walker:
    return dataclasses.replace(bj.robots.digit_walker(), sensors=[VelocityBias(size)])


if __name__ == "__main__":
    mapping = bj.SurveyConfig(kernel="rbf")
    config = bj.Config("T4", trials=8, without=("tube", "intervals"), mapping=mapping)
    for name, robot in (("Exact", None), ("Biased", make)):
        summary = bj.run(config, robot=robot).summary
        print(f"{name}: {summary['succeeded']} routes, with an error of {summary['ane']:.4f}.")
