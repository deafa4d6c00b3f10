"""With each option, a map in a stack is the one that its own rows would give."""

import numpy as np
import pandas as pd
import pytest
from deliveries import differences, run_document
from option_cases import BOUNDS, case_of, job_for, pairs

pytestmark = pytest.mark.slow


def reads_text(form, name):
    return name != "by" and job_for(form, name, case_of(form, name).value, "")["inputs"][
        0
    ].endswith(".csv")


@pairs("stack", where=reads_text)
def test_a_days_map_is_that_of_its_rows(form, name, folder):
    stacked, alone = (
        job_for(form, name, case_of(form, name).value, f"{folder}/{end}") for end in "ab"
    )
    is_in_degrees = name in ("geographic", "vectors")
    for job in (stacked, alone) if name != "like" else ():
        job["grid"].setdefault("bounds", [179, 182, 59, 61] if is_in_degrees else BOUNDS)
    rows = pd.read_csv(alone["inputs"][0], dtype=str, encoding="latin-1")
    rows[rows.day == "2"].to_csv(own := f"{folder}/day.csv", index=False, encoding="latin-1")
    del alone["by"]
    expected, found = run_document(alone | {"inputs": [own]}), run_document(stacked)
    maps = {key: each for key, each in expected.items() if np.ndim(each) == 2 and "told" not in key}
    assert maps
    assert not differences(maps, {key: found[key][1] for key in maps})
    models = [{k: own for k, own in each.items() if "model's" in k} for each in (expected, found)]
    assert not differences(*models)
