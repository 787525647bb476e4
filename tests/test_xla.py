import runpy

import jax
import numpy as np
import pytest

from bipedjax import xla


def test_the_installed_jax_accepts_every_option():
    options = xla.LOOP_OPTIONS | xla.COMPILE_QUICKLY
    assert jax.jit(lambda x: x + 1, compiler_options=options)(1) == 2


@pytest.mark.parametrize(("version", "asked"), [((0, 10, 2), True), ((0, 11, 1), False)])
def test_the_older_emitters_are_asked_for_only_where_they_exist(version, asked, monkeypatch):
    monkeypatch.setattr("jaxlib.version.__version_info__", version)
    options = runpy.run_path(xla.__file__)
    for name in ("LOOP_OPTIONS", "COMPILE_QUICKLY"):
        assert ("xla_cpu_use_fusion_emitters" in options[name]) == asked


def test_a_brief_program_is_compiled_quickly_only_if_it_is_small_and_stands_alone(monkeypatch):
    monkeypatch.setattr(xla, "COMPILE_QUICKLY", {"no_such_option": True})
    doubled = xla.brief_jit(lambda x: 2 * x)
    assert doubled(np.ones(10**5)).min() == 2
    assert jax.jit(lambda: doubled(np.ones(3)))().min() == 2
    with pytest.raises(jax.errors.JaxRuntimeError, match="no_such_option"):
        doubled(np.ones(3))
