import os

from hypothesis import settings

from tests.data import CACHE

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["UNIOPSD_CACHE"] = str(CACHE / "uniopsd")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
