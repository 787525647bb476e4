"""The tiny biped's shuffle as an ONNX policy, and its description in each format."""

import numpy as np
import onnx
import tomli_w
from onnx import TensorProto, helper, numpy_helper

JOINTS = ["left-swing", "left-lift", "right-swing", "right-lift"]
TERMS = [
    {"name": "projected_gravity"},
    {"name": "velocity_commands"},
    {"name": "gait_phase", "period": 0.8},
]
DESCRIPTION = {
    "period": 0.04,
    "joints": JOINTS,
    "pose": 0,
    "stiffness": 4000,
    "damping": 80,
    "actions": {"scale": 1},
    "commands": {"forward": [0, 0.3], "left": [0, 0], "turn": [0, 0]},
    "terms": TERMS,
}


def save(path, nodes, arrays, inputs, metadata=None):
    ports = (
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)]
        for name, shape in (("obs", [1, inputs]), ("actions", None))
    )
    arrays = [numpy_helper.from_array(np.float32(array), name) for name, array in arrays.items()]
    nodes = [helper.make_node(kind, given.split(), [result]) for kind, given, result in nodes]
    graph = helper.make_graph(nodes, "policy", *ports, arrays)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)], ir_version=9)
    helper.set_model_props(model, metadata or {})
    onnx.save(model, path)
    return str(path)


def linear(path, weights, metadata=None):
    return save(path, [("MatMul", "obs w", "actions")], {"w": weights}, len(weights), metadata)


def shuffle(path, inputs=8, gravity=-1, last="Identity"):
    """Each target is the product of a wave, the speed, and how upright the robot is."""
    wave, speed, upright = np.zeros((3, inputs, 4))
    wave[6, 1::2], wave[7, ::2], speed[3], upright[2] = (0.3, -0.3), (-0.2, 0.2), 1, gravity
    nodes = [("MatMul", f"obs {name}", f"by-{name}") for name in ("wave", "speed")]
    nodes += [("MatMul", "obs upright", "tilt"), ("Relu", "tilt", "by-upright")]
    nodes += [("Mul", "by-wave by-speed", "a"), ("Mul", "a by-upright", "b")]
    nodes += [("Max", "b least", "targets"), (last, "targets", "actions")]
    arrays = {"wave": wave, "speed": speed, "upright": upright, "least": [-1, 0, -1, 0]}
    return save(path, nodes, arrays, inputs)


def toml(path, **changes):
    path.write_text(tomli_w.dumps(DESCRIPTION | changes))
    return str(path)


DEPLOY = """
joint_ids_map: [0, 2, 1, 3]
step_dt: 0.04
stiffness: [100, 200, 300, 400]
damping: [1, 2, 3, 4]
default_joint_pos: [0.01, 0.02, 0.03, 0.04]
commands:
  base_velocity:
    ranges: {lin_vel_x: [-0.5, 0.4], lin_vel_y: [-0.1, 0.1], ang_vel_z: [-0.2, 0.2], heading: null}
actions:
  JointPositionAction:
    clip: null
    joint_names: [.*]
    scale: [0.25, 0.5, 0.25, 0.25]
    offset: [0.01, 0.02, 0.03, 0.04]
    joint_ids: !!python/object/apply:builtins.slice [null, null, null]
observations:
  base_ang_vel: {params: {}, clip: [-1, 1], scale: [0.2, 0.2, 0.2], history_length: 2}
  joint_pos_rel: {params: {}, clip: null, scale: [1, 1, 1, 2], history_length: 2}
  last_action: {params: {}, clip: null, scale: [1, 1, 1, 1], history_length: 2}
"""
ENV = """
sim: {dt: 0.004}
decimation: 10
scene:
  robot:
    init_state:
      joint_pos: {.*-lift: 0.03}
    actuators:
      lifts:
        class_type: isaaclab.actuators.actuator_pd:ImplicitActuator
        joint_names_expr: [.*-lift]
        stiffness: 200.0
        damping: {left.*: 2.0, right.*: 4.0}
        armature: 0.7
      swings:
        class_type: isaaclab.actuators.actuator_pd:ImplicitActuator
        joint_names_expr: [left-swing, right-swing]
        stiffness: 100.0
        damping: 1.0
        armature: null
  scanner:
    prim_path: /World/envs/env_.*/Robot/torso
    offset: {pos: !!python/tuple [0.1, 0.0, 20.0], rot: !!python/tuple [1.0, 0.0, 0.0, 0.0]}
    ray_alignment: yaw
    pattern_cfg:
      func: isaaclab.sensors.ray_caster.patterns.patterns:grid_pattern
      resolution: 0.1
      size: [0.2, 0.1]
      direction: !!python/tuple [0.0, 0.0, -1.0]
      ordering: xy
observations:
  policy:
    concatenate_terms: true
    history_length: null
    speed: {func: 'isaaclab.envs.mdp.observations:base_lin_vel', params: {}, scale: 2.0}
    command: {func: 'isaaclab.envs.mdp.observations:generated_commands', params: {}}
    dropped: null
    rates:
      func: isaaclab.envs.mdp.observations:joint_vel_rel
      params: {asset_cfg: {joint_names: [right-lift, left-swing], preserve_order: false}}
    scan:
      func: isaaclab.envs.mdp.observations:height_scan
      params: {sensor_cfg: {name: scanner}}
      clip: &ends !!python/tuple [-1.0, 1.0]
actions:
  joint_pos:
    class_type: isaaclab.envs.mdp.actions.joint_actions:JointPositionAction
    joint_names: [.*]
    scale: 0.5
    offset: 0.0
    use_default_offset: true
commands:
  base_velocity:
    ranges: {lin_vel_x: !!python/tuple [0.0, 1.0], lin_vel_y: [0.0, 0.0], ang_vel_z: *ends}
"""
MJLAB = {
    "joint_names": ",".join(JOINTS[::-1]),
    "joint_stiffness": "400.000,300.000,200.000,100.000",
    "joint_damping": "4.000,3.000,2.000,1.000",
    "default_joint_pos": "0.040,0.030,0.020,0.010",
    "observation_names": "joint_pos,command",
    "observation_terms_scale": "2.000,1.000;1.000;3.000",
    "observation_terms_clip": "-0.1;0.1,-inf;inf",
    "observation_terms_history_length": "0.000,0.000",
    "action_scale": "0.5",
}
