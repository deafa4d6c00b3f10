"""Giving a fitted model the limits and the sum that its data plainly keep."""

from dataclasses import replace

import numpy as np

from rbfdask._base.skew import median_of
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.selecting import ChosenModel, has_true_zero
from rbfdask._selection.obeying import plain_limits, total_of_shares
from rbfdask._store.identity import open_ends
from rbfdask._store.model_record import ModelRecord


def obeying_the_data(chosen: ChosenModel, source: Source, record: ModelRecord) -> ModelRecord:
    """Make a chosen model keep the values' sign, any ceiling, and the sum of shares."""
    settings = chosen.settings
    if not chosen.samples or record.value_ranges is None:
        return record
    values = np.vstack([sample.values[:, : source.columns] for sample in chosen.samples])
    values = median_of(record.fitted_as, values)
    # Without a polynomial the model has an integral, which limits would take from it.
    if chosen.keeps_sign and not settings.limits and settings.degree >= 0 and has_true_zero(record):
        extrapolates = bool(settings.covariates or settings.degree)
        limits = plain_limits(values, record.value_ranges, extrapolates, bool(record.fitted_as))
        if limits and (bounds := source.constraints.inequalities):
            limits = (
                None if bounds.upper.min() < limits[0] or bounds.lower.max() > limits[1] else limits
            )
        report = replace(record.report, limits=open_ends(limits))
        record = replace(record, limits=limits, report=report)
    is_cut = record.limits and record.limits[0] == 0
    if settings.is_assessed and (is_cut or (record.fitted_as and settings.chooses_kernel)):
        return replace(record, total=total_of_shares(values))
    return record
