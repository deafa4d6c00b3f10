"""What a job takes from its survey: the columns, and the places."""

import math
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import describe_crs
from rbfdask._base.errors import InputError
from rbfdask._base.locations import locate
from rbfdask._base.options import given_in
from rbfdask._base.questions import asking
from rbfdask._figures.pictures import MOST_DOTS
from rbfdask._figures.plotting import sample_of_places
from rbfdask._io.points import PointFiles
from rbfdask._jobs.description import AnyJob, ModelJob, sources_of
from rbfdask._mapping.survey import open_survey
from rbfdask._model.surface import Surface
from rbfdask._service.access.confinement import Confinement
from rbfdask._service.http.queries import in_own_process
from rbfdask._service.http.views import Columns, Points
from rbfdask._service.settings import Limits
from rbfdask._store.formats import MODEL, kind_of
from rbfdask._store.model_layout import read_model


class Surveys:
    def __init__(self, confinement: Confinement, limits: Limits) -> None:
        self._confinement, self._limits = confinement, limits

    def columns(self, job: AnyJob) -> Columns:
        return in_own_process(self._limits, _columns, self._resolved(job))

    def points(self, job: AnyJob, model: str | None) -> Points:
        """Take them from the job's model if it has one, as only that knows the blunders."""
        if model and "://" not in model:
            address = self._confinement.source(model)
            if found := in_own_process(self._limits, _points_of_model, address):
                return found
        return in_own_process(self._limits, _points_of_files, self._resolved(job))

    def _resolved(self, job: AnyJob) -> AnyJob:
        if any("://" in name for name in sources_of(job)):
            raise InputError("Only a running job reads files outside the service's root.")
        return self._confinement.resolve(job)


def _files_of(job: AnyJob) -> PointFiles:
    if isinstance(job, ModelJob):
        raise InputError("This job reads a model, and no survey.")
    with asking(given_in(job)):
        return open_survey(job.inputs, job, job.kind != "map").files


def _columns(job: AnyJob) -> Columns:
    files = _files_of(job)
    return Columns(
        coords=files.coordinate_names and list(files.coordinate_names),  # type: ignore[arg-type]
        values=files.names and list(files.names),  # type: ignore[arg-type]
        by=files.group,
        groups=files.grouping.name if files.grouping else None,
        tries_groups=bool(files.grouping and files.grouping.is_optional),
        crs=files.crs and describe_crs(files.crs),
    )


def _points_of_files(job: AnyJob) -> Points:
    files = _files_of(job)
    return Points(points=_in_plan(sample_of_places(files.pieces, files.dimension)), blunders=[])


def _points_of_model(address: str) -> Points | None:
    if kind_of(place := locate(address)) != MODEL:
        return None
    surface = Surface(*read_model(place))
    rows = surface.record.outliers
    blunders = [] if rows is None else _in_plan(rows[:, 1 : 1 + len(surface.record.bounds)])
    return Points(points=_in_plan(surface.some_places(MOST_DOTS)), blunders=blunders)


def _in_plan(places: Floats) -> list[Any]:
    if places.shape[1] < 2:
        raise InputError("The points are 1-D, and so have no place on a map.")
    known = np.unique(places[np.isfinite(places[:, :2]).all(axis=1), :2], axis=0)
    return known[:: math.ceil(len(known) / MOST_DOTS) or 1].tolist()
