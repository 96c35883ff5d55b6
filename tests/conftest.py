import os
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def no_design_from_an_earlier_run():
    """A test of the search must run it. Subprocesses do use the cache."""
    from drcbf_gym.synthesis import design_cache

    stored, own = {}, design_cache.cache
    with pytest.MonkeyPatch.context() as patch:
        memory = {"read": stored.get, "write": stored.__setitem__}
        patch.setattr(design_cache, "cache", SimpleNamespace(**vars(own) | memory))
        yield
