import os

import pytest
from awkward_survey import write_files
from deliveries import run_document
from option_cases import FORMS, MODELS

from rbfdask._model import costs


@pytest.fixture(scope="module")
def survey_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("conformance") / "root"
    folder.mkdir()
    write_files(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for name, keys in MODELS.items():
            given = FORMS["fit"] | keys | {"output": name}
            run_document({key: own for key, own in given.items() if own is not None})
    return folder


@pytest.fixture
def folder(survey_folder, tmp_path, monkeypatch):
    """The name of a new folder beside the survey's files. Its grids have several chunks."""
    monkeypatch.chdir(survey_folder)
    monkeypatch.setattr(costs, "TARGETS_PER_TILE", 150)
    os.mkdir(tmp_path.name)
    return tmp_path.name
