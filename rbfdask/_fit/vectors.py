"""East and north components near a pole, fitted as vectors in space."""

from dataclasses import replace
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import in_degrees
from rbfdask._geometry import sphere
from rbfdask._store.model_record import ModelRecord

# Nearer to the equator, east and north turn so slowly that they are fitted as they are.
POLAR_LATITUDE = 60


def in_space(degrees: Floats, components: Floats) -> Floats:
    return np.einsum("nc,ncd->nd", components, sphere.local_axes(degrees)[:, :2])


def as_components(record: ModelRecord) -> ModelRecord:
    """Describe a fit of three columns by the two that it gives. Those have the same errors."""

    def pooled(sizes: Any) -> Any:
        """The three variances add up to the two."""
        return sizes and [float(np.linalg.norm(sizes)) / 2**0.5] * 2

    assert record.deviations is not None
    shares = record.deviations**2 / (record.deviations @ record.deviations or 1.0)

    def averaged(table: Any) -> Floats:
        return np.repeat((np.asarray(table) @ shares)[..., None], 2, axis=-1)

    if validation := record.validation:
        assert record.value_ranges is not None
        # Round a pole, the components of even a steady field vary by its whole strength.
        strength = float(np.square(record.value_ranges).max(axis=0).sum()) or 1.0
        explained = 1 - np.square(validation["errors"]).sum() / strength
        validation = validation | {
            "errors": pooled(validation["errors"]),
            "explained": np.maximum(averaged(validation["explained"]), explained).tolist(),
            "calibration": averaged(validation["calibration"]).tolist(),
        }
    roughness, outliers = record.roughness, record.outliers
    if roughness is not None:
        roughness = np.hstack([roughness[:, :-3], averaged(roughness[:, -3:])])
    if outliers is not None:
        rows, *tables = np.hsplit(outliers, [-6, -3])
        degrees = in_degrees(rows[:, 1:], record.crs)
        outliers = np.hstack([rows, *(sphere.east_and_north(degrees, own) for own in tables)])
    return replace(
        record,
        has_vectors=True,
        value_shape=(2,),
        spreads=np.array(pooled(record.spreads.tolist())),
        deviations=np.array(pooled(record.deviations.tolist())),
        value_ranges=None,
        quantiles=None if record.quantiles is None else averaged(record.quantiles),
        report=replace(
            record.report,
            validated_error=pooled(record.report.validated_error),
            implied=record.report.implied | {"vectors": True},
        ),
        validation=validation,
        roughness=roughness,
        outliers=outliers,
    )
