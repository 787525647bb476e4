"""A tiny biped of the tests' own: telescopic legs on long feet, which it shuffles in turn."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from bipedjax.robots import Limits, Walker

LEG = """
<body name="{side}" pos="0 {y} -0.19">
  <joint name="{side}-swing" type="slide" axis="1 0 0"/>
  <joint name="{side}-lift" type="slide" axis="0 0 1"/>
  <geom name="{side}-sole" {shape} pos="0 {inward} 0" mass="0.2" contype="2" conaffinity="0"/>
</body>"""
# Each foot reaches under the torso, so that the robot can stand on either.
BODY = f"""
<mujoco>
  <option timestep="0.004"/>
  <asset><mesh name="plate" file="plate.obj"/></asset>
  <default><joint armature="0.5"/></default>
  <worldbody>
    <body name="torso" pos="0 0 1">
      <freejoint/>
      <site name="imu" euler="0 0 90"/>
      <geom name="trunk" size="0.05" mass="4" contype="2" conaffinity="0"/>
      <geom name="ghost" size="0.3" mass="0" contype="4" conaffinity="0"/>
      {LEG.format(side="left", y=0.1, inward=-0.09, shape='type="box" size="0.11 0.05 0.01"')}
      {LEG.format(side="right", y=-0.1, inward=0.09, shape='type="mesh" mesh="plate"')}
    </body>
  </worldbody>
  <actuator>
    <motor joint="left-swing"/> <motor joint="left-lift" gear="2" ctrlrange="-50 50"/>
    <motor joint="right-swing"/> <motor joint="right-lift" gear="2" ctrlrange="-50 50"/>
  </actuator>
</mujoco>"""
SCENE = """
<mujoco>
  <include file="body.xml"/>
  <worldbody>
    <geom name="floor" type="plane" size="0 0 1" pos="0 0 0.5" contype="0" conaffinity="2"/>
  </worldbody>
  <sensor>
    <contact name="down" geom1="left-sole" geom2="floor" data="found"/>
    <framepos name="place" objtype="site" objname="imu"/>
    <velocimeter name="velocity" site="imu"/>
  </sensor>
</mujoco>"""
PLATE = [(x, y, z) for x in (-0.11, 0.11) for y in (-0.05, 0.05) for z in (-0.01, 0.01)]
FACES = "124 143 578 586 156 162 348 387 137 175 268 284"
CYCLE, LIFT = 0.8, 0.09  # s; m


def shuffle(xp, phase, speed):
    """The feet's targets. `xp` is NumPy or JAX's."""
    phases = (phase + xp.array([0.25, 0.75])) % 1
    swing = speed * CYCLE * (xp.abs(phases - 0.5) - 0.25)
    lift = LIFT * xp.maximum(-xp.sin(2 * xp.pi * phases), 0) * (speed > 0)
    return xp.stack([swing, lift], -1).ravel()


class Shuffle(eqx.Module):
    period: float = 0.04

    def start(self, stance):
        return {"phase": 0.0}

    def act(self, memory, seen, command):
        phase = memory["phase"] + self.period / CYCLE
        return {"phase": phase}, shuffle(jnp, phase, command[0])


class PlainShuffle:
    """The same in NumPy. It keeps what it was shown, and `spoil` may change its controls."""

    period = 0.04

    def __init__(self, spoil=lambda ctrl, seen: ctrl):
        self.spoil, self.shown = spoil, []

    def start(self, stance):
        return 0.0

    def act(self, phase, seen, command):
        self.shown.append((seen, command))
        phase += self.period / CYCLE
        return phase, self.spoil(shuffle(np, phase, command[0]), seen)


def write_model(folder):
    lines = [f"v {x} {y} {z}" for x, y, z in PLATE] + [f"f {' '.join(f)}" for f in FACES.split()]
    (folder / "plate.obj").write_text("\n".join(lines))
    (folder / "body.xml").write_text(BODY)
    (folder / "scene.xml").write_text(SCENE)
    return str(folder / "scene.xml")


def make(model, controller=None, **facts):
    known = {"torso": "torso", "feet": ("left", "right"), "servo": (4000, 80)}
    return Walker(model, controller or Shuffle(), **known | {"limits": Limits(speed=0.3)} | facts)
