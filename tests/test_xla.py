import runpy

import jax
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
