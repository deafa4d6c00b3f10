"""Asserting a warning by its type and its fields."""

from contextlib import contextmanager

import pytest


@contextmanager
def warns_of(kind, **expected):
    """Expect a finding of this type with these fields. Any other warning is still an error."""
    with pytest.warns(kind) as caught:
        yield caught
    found = [each.message for each in caught if each.category is kind]
    assert [{name: getattr(each, name) for name in expected} for each in found] == [expected] * len(
        found
    )
