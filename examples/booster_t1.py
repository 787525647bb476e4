"""Booster's T1 under MuJoCo Playground's ONNX policy, which runs in the C engine.

It needs `pip install onnxruntime`. See docs/guides/robot.md for the files.
"""

import mujoco
import numpy as np
import onnxruntime

import bipedjax.robots as robots


class Onnx:
    period = 0.02  # s

    def __init__(self, path: str, home: np.ndarray) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # each worker has one core
        self.session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        self.home = home

    def start(self, stance: robots.Stance) -> np.ndarray:
        return np.zeros_like(self.home)  # the memory is the last action

    def act(self, last: np.ndarray, seen: robots.Observation, command: np.ndarray) -> tuple:
        angles, rates = seen.qpos[7:] - self.home, seen.qvel[6:].copy()
        angles[:2] = rates[:2] = 0  # the policy ignores the head
        phases = 2 * np.pi * 1.5 * seen.time + np.array([0, np.pi])
        if np.linalg.norm(command) < 0.01:
            phases[:] = np.pi
        body = seen.sensor("local_linvel"), seen.sensor("gyro"), seen.gravity, command
        inputs = np.hstack([*body, angles, rates, last, np.cos(phases), np.sin(phases)])
        outputs = self.session.run(["continuous_actions"], {"obs": np.float32(inputs[None])})
        action = outputs[0][0]
        return action, self.home + action


def make(model: str, policy: str) -> robots.Walker:
    """From scene_mjx_feetonly_flat_terrain.xml and t1_policy.onnx."""
    home = mujoco.MjModel.from_xml_path(model).key("home").qpos[7:].copy()
    return robots.Walker(
        model,
        Onnx(policy, home),
        torso="Trunk",
        feet=("left_foot_link", "right_foot_link"),
        pose="home",
        limits=robots.Limits(speed=0.2),  # faster, it trips more often on rough ground
    )
