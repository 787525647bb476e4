"""Compiler options for our own top-level programs. They change no global setting."""

from jaxlib.version import __version_info__

# XLA hands large sums of products to YNNPACK, which is several times slower on the 3- and
# 6-vectors of rigid-body dynamics than XLA's own loops. Other backends ignore the option.
COMPILER_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# For the closed loop's thousands of small kernels, XLA's older CPU emitters take half as long.
# From jaxlib 0.11.1 they are gone, and their option is an error.
OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if __version_info__ < (0, 11, 1) else {}
LOOP_OPTIONS = COMPILER_OPTIONS | OLDER_EMITTERS
# For a CPU, and for a program that runs so briefly that nearly all of its cost is compilation.
COMPILE_QUICKLY = {"xla_backend_optimization_level": 1} | OLDER_EMITTERS
