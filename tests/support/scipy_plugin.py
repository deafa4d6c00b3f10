"""A pytest plugin that puts our class in the place of SciPy's within SciPy's own tests."""

import rbfdask


def pytest_collection_modifyitems(items):
    for item in items:
        item.module.RBFInterpolator = rbfdask.RBFInterpolator
