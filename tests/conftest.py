import pytest
from hypothesis import HealthCheck, settings

from rbfdask._cluster import tiles
from rbfdask._geometry import top_tree

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def tile_size(monkeypatch):
    """Cuts small problems into many tiles and blocks, so that they exercise every exchange."""

    def use(points):
        monkeypatch.setattr(tiles, "SMALLEST_TILE", points)
        monkeypatch.setattr(tiles, "LARGEST_TILE", points)
        monkeypatch.setattr(top_tree, "BLOCK_CAPACITY", 256)

    return use
