import os

from hypothesis import HealthCheck, Phase, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.register_profile("unshrunk", settings.get_profile("seeded"), phases=[Phase.explicit, Phase.generate])
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))

# No test may reach the real sources of the open sites, or a developer's own cache.
os.environ["EMS_GYM_DATA_URL"] = "unset://tests-start-their-own-server"
os.environ["EMS_GYM_CACHE"] = os.devnull
os.environ.setdefault("OMP_NUM_THREADS", "1")
