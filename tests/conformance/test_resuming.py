"""With each option, a resumed run delivers what a whole one does, and any change is refused."""

import shutil
from pathlib import Path

import pytest
from deliveries import differences, run_document
from faults import interrupt, recording, striking
from option_cases import case_of, is_free_to_change, job_for, pairs

from rbfdask import InputError
from rbfdask._base.events import Stage
from rbfdask._jobs.description import parse_job, sources_of

pytestmark = pytest.mark.slow

RESUMABLE = "fit", "grid", "map", "stack", "evaluate"


def stop(job, moment):
    with pytest.raises(KeyboardInterrupt), striking(moment, interrupt):
        run_document(job)


def moments_in(job):
    """Return what a whole run delivers, and a moment within each of its resumable parts."""
    with recording() as moments:
        whole = run_document(job)
    if (Stage.MAPPING, 1) in moments:
        return whole, [(Stage.MAPPING, 1)]
    return whole, [each for each in ((Stage.SAVING, 0), (Stage.GRIDDING, 1)) if each in moments]


@pairs(*RESUMABLE)
def test_a_run_resumes_only_as_it_began(form, name, folder):
    case = case_of(form, name)
    whole, moments = moments_in(job_for(form, name, case.value, f"{folder}/whole"))
    job, other = (job_for(form, name, value, folder) for value in (case.value, case.other))
    assert moments
    for moment in moments:
        stop(job, moment)
        if not is_free_to_change(form, name):
            with pytest.raises(InputError, match="unfinished run of other"):
                run_document(other)
    with recording() as moments:
        resumed = run_document(job)
    assert any(str(each).startswith("Continuing the unfinished run") for each in moments)
    assert not differences(whole, resumed)


def files_read(form, name, value):
    return set(sources_of(parse_job(job_for(form, name, value, "out"))))


def swapped_files(form, name):
    """List the file that only the case's value reads, and the one that only its other does."""
    first, second = (files_read(form, name, value) for value in case_of(form, name)[:2])
    return [*first - second, *second - first] if not is_free_to_change(form, name) else []


@pairs(*RESUMABLE, where=swapped_files)
def test_a_file_that_changes_under_its_name_is_refused(
    form, name, folder, survey_folder, monkeypatch
):
    first, second = swapped_files(form, name)
    job = job_for(form, name, case_of(form, name).value, "out")
    for each in sources_of(parse_job(job)):
        copy(each, Path(folder, each))
    monkeypatch.chdir(folder)
    stop(job, moments_in(job_for(form, name, case_of(form, name).value, "whole"))[1][-1])
    copy(survey_folder / second, Path(first))
    with pytest.raises(InputError, match="unfinished run of other"):
        run_document(job)


def copy(source, target):
    if Path(source).is_dir():
        shutil.copytree(source, target, dirs_exist_ok=True)
    else:
        shutil.copyfile(source, target)
