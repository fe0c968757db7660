import os

from hypothesis import settings

# A fault in qlest must fail a test with its traceback, not pass for exit code 3.
os.environ["QLEST_DEBUG"] = "1"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
