"""No option can be left out of the conformance tests."""

import importlib
import inspect
from dataclasses import is_dataclass

from option_cases import (
    CASES,
    FORMS,
    FREE_TO_CHANGE,
    GRID_KEYS,
    KINDS,
    fields_of,
    is_free_to_change,
    keys_of,
)
from places import REPOSITORY

from rbfdask._base.options import options_of


def declared_options():
    """Find them wherever the package declares any."""
    for path in (REPOSITORY / "rbfdask").rglob("*.py"):
        if "= option(" in path.read_text(encoding="utf-8"):
            name = ".".join(path.relative_to(REPOSITORY).with_suffix("").parts)
            for _, group in inspect.getmembers(importlib.import_module(name), is_dataclass):
                yield from options_of(group).items()


def test_every_declared_option_has_a_case():
    assert set(CASES) == {*dict(declared_options()), "inputs", "model"}


def test_only_what_cannot_change_a_result_is_left_out_of_a_runs_identity():
    assert {name for name, each in declared_options() if not each.in_identity} == FREE_TO_CHANGE
    assert all(is_free_to_change("grid", name) for name in FREE_TO_CHANGE)


def test_every_case_is_run_in_some_form_of_job():
    taken = {key for form in FORMS for key in keys_of(form) if form not in CASES[key].refused_in}
    assert taken == set(CASES)


def test_every_key_of_every_kind_of_job_is_run_in_that_kind():
    for kind in KINDS:
        run = {key for form in FORMS if FORMS[form]["kind"] == kind for key in keys_of(form)}
        assert run - set(GRID_KEYS) == fields_of(kind)
