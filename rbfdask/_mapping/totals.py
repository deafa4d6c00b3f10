"""``rbfdask total``: the totals of a stored model, as rows and as a table."""

from typing import Any, NamedTuple

from rbfdask._base.errors import InputError
from rbfdask._base.locations import PathLike, locate, made_on_disk
from rbfdask._base.report import Report
from rbfdask._io.writing.grids import EXPORTED
from rbfdask._io.writing.tables import Metadata, write_records
from rbfdask._mapping.delivery import Delivery
from rbfdask._mapping.nodes import mask_of
from rbfdask._mapping.options import TotalOptions
from rbfdask._mapping.provenance import provenance
from rbfdask._model.surface import Surface
from rbfdask._model.totals.adding import Adding
from rbfdask._model.totals.regions import box_in, polygon_regions
from rbfdask._model.totals.result import as_rows, units_of_totals
from rbfdask._runtime.choice import runtime_for
from rbfdask._runtime.runtime import Runtime
from rbfdask._store.model_layout import read_model


class Totals(NamedTuple):
    rows: list[dict[str, Any]]
    # By column, where they are known.
    units: dict[str, str]
    # That of the model.
    report: Report


def open_totals(runtime: Runtime, model: str, options: TotalOptions) -> Adding:
    surface, minus = _open_model(model), options.minus
    other = _open_model(minus) if isinstance(minus, str) else minus
    record, bounds = surface.record, options.grid.bounds
    box = None if bounds is None else box_in(bounds, len(record.bounds))
    regions = box if options.regions is None else polygon_regions(options.regions, record, box)
    mask = mask_of(options.grid)
    return Adding.of(runtime, surface, regions, options, other, options.covariates, mask)


def add_up_model(model: str, output: PathLike | None, options: TotalOptions, client: Any) -> Totals:
    delivery = Delivery([model], output, options)
    with delivery.claimed() as run, runtime_for(client) as runtime:
        adding = open_totals(runtime, model, options)
        adding.plan(runtime.resources).announce()
        record, names = adding.surfaces[0].record, [region.name for region in adding.regions]
        rows = as_rows(names, adding.totals(runtime), record.column_names)
        units, staged = units_of_totals(record, rows[0]), None
        if run:
            columns = {name: {"units": unit} for name, unit in units.items()}
            metadata = Metadata(columns, provenance("total", [model], options))
            with made_on_disk(staged := run.begin(None).folder / "table") as path:
                write_records(rows, delivery.suffix, path, metadata)
        delivery.publish(staged, record.report)
    return Totals(rows, units, record.report)


def _open_model(path: str) -> Surface:
    if (store := locate(path)).suffix in EXPORTED and store.is_file():
        raise InputError(
            f"{store} is no model. Save one with rbfdask fit, or with map's ``model``."
        )
    return Surface(*read_model(store))
