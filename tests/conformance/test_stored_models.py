"""With each option, a model gives the same when fresh, loaded and unpickled."""

import pickle

import pytest
from deliveries import answers_of, differences, run_document
from option_cases import case_of, job_for, pairs

import rbfdask
from rbfdask._base.errors import collecting_warnings
from rbfdask._jobs.description import parse_job
from rbfdask._mapping.maps import fit_single
from rbfdask._mapping.stack import read_stack
from rbfdask._mapping.survey import open_survey
from rbfdask._runtime.choice import runtime_for
from rbfdask._store import model_layout

pytestmark = pytest.mark.slow


@pairs("fit")
def test_a_model_is_the_same_however_it_was_kept(form, name, folder, monkeypatch):
    job = job_for(form, name, case_of(form, name).value, folder)
    with collecting_warnings([].append):
        parsed = parse_job(job)
        survey = open_survey(parsed.inputs, parsed, is_plain=True)
        with runtime_for(None) as runtime:
            stack = read_stack(runtime, survey)
            surface = fit_single(runtime, stack, stack.identity(runtime), None).surface
    fresh = rbfdask.Model(surface.record, surface.centres)
    expected = answers_of(fresh)
    run_document(job)
    assert not differences(expected, answers_of(rbfdask.load(job["output"])))

    fresh.save(path := f"{folder}/saved.zarr")
    held = rbfdask.load(path)
    monkeypatch.setattr(model_layout, "HELD_POINTS", 0)
    kept = [held, rbfdask.load(path)]
    for model in [*kept, *(pickle.loads(pickle.dumps(each)) for each in (fresh, *kept))]:
        assert not differences(expected, answers_of(model), tolerance=1e-12)
        assert (model.report, model.kernel) == (fresh.report, fresh.kernel)
