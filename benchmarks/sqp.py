"""The footstep MPC solved by CasADi's SQP method with DAQP: the strongest peer that we know.

The whole solver is generated as C, compiled for this processor, and called through
`Function.buffer`, which converts nothing. It stops at our tolerances, which bring its plans as
close to IPOPT's as ours come. It has no line search and no convexification: clipping the Hessian's
eigenvalues costs time, and fails on some of these problems.
"""

import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import casadi as ca
import numpy as np

from benchmarks.nlp import Answer, Calculus, PeerPlanner
from bipedjax.errors import InputError
from bipedjax.mpc.newton import ITERATIONS
from bipedjax.mpc.problem import TOLERANCE

OPTIONS = {
    "qpsol": "daqp",
    "qpsol_options": {"error_on_fail": False},
    "max_iter": ITERATIONS[4],
    "max_iter_ls": 0,
    "tol_pr": TOLERANCE,
    "tol_du": TOLERANCE,
    "min_step_size": TOLERANCE,
    "no_nlp_grad": True,
    "calc_lam_p": False,
    "error_on_fail": False,
    **dict.fromkeys(("print_header", "print_iteration", "print_status", "print_time"), False),
}
COMPILER_FLAGS = ("-O3", "-march=native", "-fno-math-errno")


class SqpPlanner(PeerPlanner):
    def _build(self, calculus: Calculus) -> None:
        first_order = [calculus.cost, calculus.gradient, calculus.rows, calculus.jacobian]
        derivatives = {
            "jac_fg": calculus.function("jac_fg", first_order),
            "hess_lag": calculus.function("hess_lag", [calculus.hessian], *calculus.duals),
        }
        solver = ca.nlpsol("sqp", "sqpmethod", calculus.nlp, OPTIONS | derivatives)

        # Generated code gives no status. As with ours, a plan counts if it is within the limits.
        given = {name: ca.MX.sym(name, solver.sparsity_in(name)) for name in solver.name_in()}
        found = solver(**given)
        beyond = [
            gap
            for name in ("x", "g")
            for gap in (given[f"lb{name}"] - found[name], found[name] - given[f"ub{name}"])
        ]
        outputs = {name: found[name] for name in ("x", "f", "lam_x", "lam_g")}
        outputs["feasible"] = ca.mmin(ca.vertcat(*beyond) <= TOLERANCE)
        whole = ca.Function("mpc", given | outputs, list(given), list(outputs))

        self._function = _compiled(whole)  # the buffer does not keep it alive
        self._buffer, self.run = self._function.buffer()
        self._given = {name: np.zeros(symbol.numel()) for name, symbol in given.items()}
        self._found = {name: np.zeros(symbol.numel()) for name, symbol in outputs.items()}
        for index, values in enumerate(self._given.values()):
            self._buffer.set_arg(index, memoryview(values))
        for index, values in enumerate(self._found.values()):
            self._buffer.set_res(index, memoryview(values))

    def solve_packed(self, arguments: dict[str, np.ndarray]) -> Answer:
        self.load(arguments)
        self.run()
        return self.answer()

    def load(self, arguments: dict[str, np.ndarray]) -> None:
        """Fill the buffers, so that a benchmark can time `run` alone."""
        for name, values in arguments.items():
            self._given[name][:] = values

    def answer(self) -> Answer:
        """Of the last `run`."""
        solved = self._buffer.ret() == 0 and self._found["feasible"][0] == 1
        return self._answer(self._found, bool(solved))


def _compiled(function: ca.Function) -> ca.Function:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if shutil.which(compiler[0]) is None:
        raise InputError(
            f"The SQP peer needs a C compiler, but found no {compiler[0]}. Install one or set CC."
        )
    casadi = Path(ca.__file__).parent
    daqp = [f"-I{casadi}/include", f"-I{casadi}/include/daqp", f"-L{casadi}", "-ldaqp", "-lm"]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        generator, library = ca.CodeGenerator("mpc.c"), str(Path(folder, "mpc.so"))
        generator.add(function)
        source = generator.generate(folder + os.sep)
        shared = ["-shared", "-fPIC", f"-Wl,-rpath,{casadi}", "-o", library]
        subprocess.run([*compiler, *COMPILER_FLAGS, *shared, source, *daqp], check=True)
        return ca.external(function.name(), library)
