"""Where the tests find their files."""

from pathlib import Path

SUPPORT = Path(__file__).parent
STORED = SUPPORT.parent / "stored"
REPOSITORY = SUPPORT.parents[1]
