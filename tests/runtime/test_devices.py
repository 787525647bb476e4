import sys
from types import SimpleNamespace

import jax
import pytest

from bipedjax.runtime import devices
from bipedjax.runtime.devices import HOST, Hardware, describe_device
from bipedjax.runtime.pool import InProcess

CARDS = Hardware("gpu", "NVIDIA A100", 2)


def running_on(*hardware):
    return SimpleNamespace(hardware=lambda: list(hardware))


@pytest.fixture
def driver(tmp_path, monkeypatch):
    """Installs a made-up nvidia-smi, on a machine where JAX has only the CPU."""
    if sys.platform == "win32":
        pytest.skip("needs a shell script")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(devices, "installed_gpus", devices.installed_gpus.__wrapped__)
    monkeypatch.setattr(devices, "local_hardware", lambda: HOST)
    monkeypatch.setattr(devices, "entry_points", lambda group: [])
    monkeypatch.setitem(jax.config._value_holders, "jax_platforms", SimpleNamespace(value=None))

    def install(script):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "nvidia-smi").chmod(0o755)

    return install


def test_this_process_is_described_as_jax_sees_it():
    assert describe_device(InProcess()).summary["platforms"] == [jax.devices()[0].platform]


def test_no_gpu_or_a_broken_driver_gives_no_warning(driver):
    assert describe_device(running_on(HOST, HOST))[::2] == ("CPU, in 2 processes", None)
    driver("echo 'could not communicate with the driver'; exit 9")
    assert describe_device(running_on(HOST)).warning is None


def test_an_idle_gpu_is_named_with_the_remedy_for_its_cause(driver, monkeypatch):
    def warning(**options):
        return describe_device(running_on(HOST), **options).warning

    driver("echo 'NVIDIA L4'")
    assert "NVIDIA L4" in warning() and "extra `cuda`" in warning()
    monkeypatch.setattr(devices, "entry_points", lambda group: [SimpleNamespace(name="xla_cuda12")])
    assert "did not start" in warning()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert "CUDA_VISIBLE_DEVICES" in warning()
    jax.config._value_holders["jax_platforms"].value = "cpu"
    assert "JAX_PLATFORMS is cpu" in warning()
    assert "--sim mjx" in warning(on_host=True)
    assert warning(remote=True) is None
    monkeypatch.setattr(devices, "sys", SimpleNamespace(platform="win32"))
    assert "WSL 2" in warning()


def test_gpus_in_use_are_counted_and_not_warned_of(driver):
    driver("echo 'NVIDIA A100'")
    assert describe_device(running_on(CARDS))[::2] == ("2 × NVIDIA A100", None)
    mixed = describe_device(running_on(CARDS, CARDS, HOST), remote=True).summary
    assert mixed["devices"] == {"NVIDIA A100": 4, "CPU": 1} and mixed["platforms"] == ["cpu", "gpu"]
