"""The footstep MPC solved by IPOPT, the usual choice, and the judge of other solvers' plans."""

import casadi as ca
import numpy as np

from benchmarks.nlp import Answer, Calculus, PeerPlanner

OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-4,
    "constr_viol_tol": 1e-4,
    "max_iter": 100,
    "mu_init": 1e-5,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-4,
    "warm_start_slack_bound_push": 1e-4,
    "warm_start_mult_bound_push": 1e-6,
    "min_refinement_steps": 0,
}


class IpoptPlanner(PeerPlanner):
    def _build(self, calculus: Calculus) -> None:
        function = calculus.function
        settings = {
            "grad_f": function("grad_f", [calculus.cost, calculus.gradient]),
            "jac_g": function("jac_g", [calculus.rows, calculus.jacobian]),
            "hess_lag": function("hess_lag", [ca.triu(calculus.hessian)], *calculus.duals),
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "print_time": False,
            "ipopt": OPTIONS,
        }
        self._solver = ca.nlpsol("mpc", "ipopt", calculus.nlp, settings)

    def solve_packed(self, arguments: dict[str, np.ndarray]) -> Answer:
        result = {name: values.full().ravel() for name, values in self._solver(**arguments).items()}
        return self._answer(result, self._solver.stats()["success"])
