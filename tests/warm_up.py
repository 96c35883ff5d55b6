"""Compiles the two largest kernels into the cache, or each test process would do so itself."""

from drcbf_gym.kernel import trust_region
from drcbf_gym.safety.backup import decision

if __name__ == "__main__":
    decision.run_backup()
    trust_region.project_many()
