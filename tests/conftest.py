import atexit
import os
import socket

import pytest
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is limited too)
import threadpoolctl
from hypothesis import HealthCheck, settings

from rbfdask._fit import costs
from rbfdask._fmm import field
from rbfdask._geometry import top_tree
from rbfdask._store import model_layout

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# The tests run in parallel, where the spinning threads of BLAS would only get in the way.
threadpoolctl.threadpool_limits(1)

# Bound but not listening: outside the tests of S3, the endpoint is ours and refuses.
_S3_SOCKET = socket.socket()
_S3_SOCKET.bind(("127.0.0.1", 0))
atexit.register(_S3_SOCKET.close)
# No test, and no process that one starts, may find real credentials or a real object store.
for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
    del os.environ[name]
os.environ |= {
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_ENDPOINT_URL": f"http://127.0.0.1:{_S3_SOCKET.getsockname()[1]}",
}


@pytest.fixture
def tile_size(monkeypatch):
    """Cuts small problems into many tiles and blocks, so that they exercise every exchange."""

    def use(points):
        monkeypatch.setattr(costs, "SMALLEST_TILE", points)
        monkeypatch.setattr(costs, "LARGEST_TILE", points)
        monkeypatch.setattr(top_tree, "BLOCK_CAPACITY", 256)

    return use


@pytest.fixture
def stored_in_small_chunks(monkeypatch):
    """Makes small models behave like those that are too large to hold."""
    monkeypatch.setattr(model_layout, "CHUNK_ROWS", 1_000)
    monkeypatch.setattr(model_layout, "HELD_POINTS", 0)
    monkeypatch.setattr(field, "_DIRECT_PAIRS", dict.fromkeys((1, 2, 3), 1 << 23))


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
