"""Fitting and saving a model, and evaluating a saved one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rbfdask._base.errors import InputError
from rbfdask._base.locations import locate
from rbfdask._base.report import Report
from rbfdask._base.transforms import Classes
from rbfdask._figures.pictures import MOST_DOTS, draw
from rbfdask._fit.plan import adopt_plan
from rbfdask._io.opening import open_raster
from rbfdask._mapping.delivery import Delivery
from rbfdask._mapping.maps import fit_single
from rbfdask._mapping.nodes import check_crs_of, choose_grid, open_like
from rbfdask._mapping.options import EvaluateOptions, ModelOptions
from rbfdask._mapping.provenance import provenance
from rbfdask._mapping.request import check_side_outputs, request_of
from rbfdask._mapping.side_outputs import add_tables
from rbfdask._mapping.stack import read_stack
from rbfdask._mapping.survey import open_survey
from rbfdask._mapping.targets import ScatteredTargets
from rbfdask._model.grid.request import GridRequest
from rbfdask._model.grid.writing import check_request, fill_grid
from rbfdask._model.surface import Surface
from rbfdask._model.targets import check_given
from rbfdask._runtime.choice import runtime_for
from rbfdask._store.model_layout import read_model


def fit_model(inputs: Sequence[str], output: str, options: ModelOptions, client: Any) -> Report:
    delivery = Delivery(inputs, output, options)
    survey = open_survey(inputs, options, is_plain=True)
    with delivery.claimed() as run, runtime_for(client) as runtime:
        stack = read_stack(runtime, survey)
        assert run
        adopt_plan(runtime, stack.plan(runtime.resources, run.room(), None, is_final=False))
        identity = stack.identity(runtime, run)
        surface, staged, _ = fit_single(runtime, stack, identity, run.begin(identity))
        run.keep_work()
        add_tables(delivery, options, surface)
        delivery.publish(staged, surface.record.report)
    return surface.record.report


def evaluate_model(model: str, output: str, options: EvaluateOptions, client: Any) -> Report:
    delivery = Delivery([model], output, options)
    surface, request = open_model(model, options, delivery.suffix)
    with delivery.claimed() as run, runtime_for(client) as runtime:
        assert run
        attributes = provenance("evaluate", [model], options)
        if request is None:
            staged = ScatteredTargets(runtime, surface, options).write(run, attributes)
        else:
            store = fill_grid(runtime, surface, request, run, attributes)
            if options.plot:
                grid, places = open_raster(store.location), surface.some_places(MOST_DOTS)
                picture = draw(grid, locate(options.plot).suffix, options, places)
                delivery.add_file(options.plot, picture)
            staged = store.export(runtime, request.export_suffix)
        delivery.publish(staged, surface.record.report)
    return surface.record.report


def open_model(
    model: str, options: EvaluateOptions, suffix: str
) -> tuple[Surface, GridRequest | None]:
    """The request is None if the targets are in a file."""
    record, centres = read_model(locate(model))
    if options.limits:
        if record.transform:
            raise InputError("``limits`` is for quantities, which this model's values are not.")
        record = replace(record, limits=options.closed_limits)
    if isinstance(record.transform, Classes):
        record.transform.check_dtype(record.column_names[0], options.dtype)
    if options.at is not None:
        return Surface(record, centres), None
    if like := open_like(options.grid):
        check_crs_of(like, record.crs)
        record = replace(record, crs=record.crs or like.crs)
    is_spherical, crs = record.frame.is_spherical, record.crs
    bounds = record.surveyed or record.bounds
    grid = choose_grid(
        options.grid,
        bounds,
        centres.count,
        is_spherical,
        like,
        False,
        crs,
        record.has_time,
        record.shore,
    )
    surface, covariates = Surface(record, centres), list(record.report.covariates)
    check_given(covariates, bool(covariates or options.covariates))
    check_request(surface, request := request_of(options, suffix, grid, covariates, crs, like))
    check_side_outputs(options, request, crs)
    return surface, request
