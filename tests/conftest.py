import os

from hypothesis import settings

from tests.data import CACHE

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["UNIOPSD_CACHE"] = str(CACHE / "uniopsd")
# Tests that do not go through a command share its compiled programs too.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(CACHE / "uniopsd" / "compiled")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
