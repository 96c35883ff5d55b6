"""Compiles the largest kernels into the cache, or each test process would do so itself."""

from drcbf_gym.solvers import plan_search, probes, taped_stage, trust_region
from drcbf_gym.trusted.native import forward, taylor
from drcbf_gym.trusted.tube import verifier

if __name__ == "__main__":
    for kernel in (
        verifier.offer,
        plan_search.search_all,
        plan_search.plan_to_stay,
        probes.find_rest,
        probes.bound_over_steps,
        probes.expand_last_row,
        taylor.expand,
        forward.differentiate,
        taped_stage.taped_stage,
        trust_region.search_rows,
    ):
        kernel()
