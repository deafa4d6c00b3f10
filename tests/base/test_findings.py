"""Findings travel between processes, join by their fields, and are all in the manual."""

import json
import pickle
import re
import shutil
import subprocess
import sys
import warnings
from dataclasses import fields, replace
from typing import Annotated, Literal, get_args, get_origin

import numpy as np
import pytest
from expected_findings import warns_of
from faults import interrupt, recording, striking
from places import REPOSITORY

from rbfdask import AccuracyWarning, findings
from rbfdask._base.errors import collecting_warnings, marked_text, warn_of_accuracy
from rbfdask._base.events import Notice, Stage
from rbfdask._base.remarks import (
    Remarks,
    across_maps,
    joined,
    pass_on,
    warning_as_data,
    warning_from_data,
)
from rbfdask._jobs.description import parse_job
from rbfdask._jobs.run import run_job
from rbfdask.findings import (
    BlankMaps,
    DetailMerged,
    Finding,
    LikelyMarker,
    LostFixes,
    RepeatsDisagree,
    ToleranceMissed,
)

KINDS = [
    kind
    for name, kind in vars(findings).items()
    if isinstance(kind, type) and issubclass(kind, Finding)
    if kind is not Finding and not name.startswith("_")
]
MARKER = LikelyMarker(column="z", marker=-99, count=2, low=1, high=5)


def samples_of(annotation):
    """List values of this type, one for each of its choices. Numbers are NumPy's."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        return list(arguments)
    if origin is tuple:
        return [(samples_of(arguments[0])[0],) * 2]
    if origin is Annotated or type(None) in arguments:
        return samples_of(arguments[0])
    numbers = {int: [np.int64(1234)], float: [np.float32(0.25), np.inf]}
    return (numbers | {str: ["name"], bool: [np.True_, np.False_]})[annotation]


def examples_of(kind):
    choices = {each.name: samples_of(each.type) for each in fields(kind)}
    first = kind(**{name: own[0] for name, own in choices.items()} | {"maps": ()})
    return [replace(first, **{name: each}) for name, own in choices.items() for each in own]


@pytest.mark.parametrize("kind", KINDS)
def test_a_finding_survives_pickle_and_json(kind):
    for finding in examples_of(kind):
        stored = json.loads(json.dumps(warning_as_data(finding)))
        for copy in pickle.loads(pickle.dumps(finding)), warning_from_data(stored):
            assert (type(copy), copy.fields) == (kind, finding.fields)
            assert marked_text(copy) == marked_text(finding)
            assert "``" not in str(copy)


def test_the_manual_lists_every_finding_with_its_fields():
    page = (REPOSITORY / "docs/errors.md").read_text()
    rows = re.findall(r"^\| `([A-Z]\w+)` \|.*\|(.*)\|$", page, re.M)
    shared = {each.name for each in fields(Finding)}
    assert {name: set(re.findall(r"`(\w+)`", cell)) for name, cell in rows} == {
        kind.__name__: {each.name for each in fields(kind)} - shared for kind in KINDS
    }


def test_importing_the_findings_loads_no_numpy():
    code = "import sys, rbfdask; rbfdask.findings.Overshoot; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_filter_takes_one_type_and_leaves_the_others():
    with warnings.catch_warnings():
        warnings.simplefilter("error", AccuracyWarning)
        warnings.simplefilter("ignore", DetailMerged)
        warn_of_accuracy(DetailMerged(count=1))
        with pytest.raises(LikelyMarker):
            warn_of_accuracy(MARKER)


def test_counts_add_and_ranges_widen_but_other_columns_and_markers_stay_apart():
    others = [replace(MARKER, column="z2"), replace(MARKER, marker=-999)]
    pieces = [
        Remarks([], [MARKER, *others]),
        Remarks([], [replace(MARKER, count=3, low=0, high=4)]),
    ]
    assert joined(pieces).warnings == [replace(MARKER, count=5, low=0), *others]


def test_many_files_give_one_finding_that_has_them_all():
    files = "a.csv", "a.csv", "b.csv"
    with warns_of(LostFixes, files=("a.csv", "b.csv"), count=6) as caught:
        pass_on(Remarks([], [LostFixes(files=(f,), count=2, are_dropped=True)]) for f in files)
    assert len(caught) == 1


def test_notices_add_their_counts_and_drop_only_exact_repeats():
    notices = [Notice("cells", count=600), Notice("CRS: 1"), Notice("CRS: 2")]
    with recording() as said:
        pass_on([Remarks(notices, [])] * 2)
    assert said == ["1,200 cells", "CRS: 1", "CRS: 2"]


def test_a_stack_keeps_the_types_and_each_finding_of_a_map():
    second, text = replace(MARKER, column="t"), AccuracyWarning("Raise ``tol``.")
    found = {"a": [MARKER, second], "b": [replace(MARKER, count=9), text], "c": [text]}
    both, alone, plain = across_maps(found)
    assert both == replace(MARKER, maps=("a", "b"), maps_differ=True)
    assert alone == replace(second, maps=("a",))
    assert (type(plain), marked_text(plain)) == (AccuracyWarning, "In b, c. Raise ``tol``.")


def test_a_type_that_is_gone_or_changed_is_repeated_as_text():
    for change in {"type": "Gone"}, {"fields": {"gone": 1}}:
        plain = warning_from_data(warning_as_data(MARKER) | change)
        assert (type(plain), marked_text(plain)) == (AccuracyWarning, marked_text(MARKER))


def run_grid(folder, rows, **keys):
    np.savetxt(folder / "a.csv", rows, delimiter=",", header="x,y,z,day", comments="")
    document = {"kind": "grid", "inputs": [str(folder / "a.csv")], "output": str(folder / "a.zarr")}
    document |= {"coords": ["x", "y"], "values": ["z"], "grid": {"shape": [4, 4]}}
    run_job(parse_job(document | keys))


def warnings_of(run):
    with pytest.warns(AccuracyWarning) as caught:
        run()
    return [each.message for each in caught]


def two_days():
    places = np.random.default_rng(0).random((30, 2))
    return np.vstack([np.c_[places, places[:, 0] ** 2 + day, np.full(30, day)] for day in (1, 2)])


def test_a_stacks_job_warns_by_type(tmp_path):
    rows = np.vstack([two_days(), [0.5, 0.5, 1, 3]])
    blank, missed = warnings_of(lambda: run_grid(tmp_path, rows, by="day", tol=1e-18))
    assert (type(blank), len(blank.titles)) == (BlankMaps, 1)
    assert (type(missed), missed.cause, len(missed.maps)) == (ToleranceMissed, "precision", 2)


@pytest.mark.parametrize(
    ("stage", "record", "kind"),
    [(Stage.FACTORISING, "sorted", RepeatsDisagree), (Stage.GRIDDING, "model", ToleranceMissed)],
)
@pytest.mark.parametrize("is_released", [False, True])
def test_a_resumed_run_repeats_its_warnings(tmp_path, stage, record, kind, is_released):
    def run():
        run_grid(tmp_path, two_days(), tol=1e-18, solver="cholesky", duplicates="mean")

    [first] = [each for each in warnings_of(run) if type(each) is kind]
    [output] = tmp_path.glob("*.zarr")
    shutil.rmtree(output)
    with (
        collecting_warnings([].append),
        striking((stage, 0), interrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        run()
    if is_released:
        [file] = tmp_path.rglob(f"{record}.json")
        texts = {"disagreement": "Raise ``tol``.", "warnings": ["Raise ``tol``."]}
        file.write_text(json.dumps(json.loads(file.read_text()) | texts))
        plain = [each for each in warnings_of(run) if type(each) is AccuracyWarning]
        assert list(map(marked_text, plain)) == ["Raise ``tol``."]
    else:
        assert first in warnings_of(run)
    assert kind is not RepeatsDisagree or (first.count, first.column) == (30, "day")
