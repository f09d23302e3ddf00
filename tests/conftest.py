import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")  # tests run side by side

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from tests.support import SHARED  # noqa: E402

pytest_plugins = ["tests.support.servers"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real meter data and references, which is not part of the repository."""
    if not (SHARED / "data").is_dir():
        reason = f"needs the real meter data in {SHARED}"
        pytest.fail(reason) if os.environ.get("CI") == "true" else pytest.skip(reason)
    return SHARED
