"""rbfdask and its peers behind one interface, each at its best settings."""

import tempfile
from typing import Any

import numpy as np
import zarr

# The peers solve the same system, so the kernel is named and never left to the check.
USUAL = {2: "thin_plate_spline", 3: "linear"}


class Ours:
    def __init__(self, points: np.ndarray, values: np.ndarray, kernel: Any = None) -> None:
        import rbfdask

        self.model = rbfdask.fit(points, values, kernel or USUAL[points.shape[1]])
        self.iterations = self.model.report.iterations

    def __call__(self, targets: np.ndarray) -> np.ndarray:
        return self.model(targets)

    def on_grid(self, side: int) -> np.ndarray:
        import rbfdask

        grid = rbfdask.Grid(self.model.bounds, shape=(side, side))
        return self.model.grid(grid)["values"].values

    def terms(self, points: np.ndarray) -> tuple[Any, ...]:
        with tempfile.TemporaryDirectory() as folder:
            self.model.save(folder)
            return stored_terms(folder, points)


class Ferreus:
    """On coordinates scaled to the unit cube and, in 2-D, with sums of order 12."""

    def __init__(self, points: np.ndarray, values: np.ndarray, kernel: None = None) -> None:
        from ferreus_rbf import RBFInterpolator, config, progress
        from ferreus_rbf import interpolant_config as interpolant

        self._low, self._unit = points.min(axis=0), np.ptp(points, axis=0).max()
        self._power = 2 if points.shape[1] == 2 else 1
        kinds, options, events = interpolant.RBFKernelType, {}, []
        kind = kinds.ThinPlateSpline if self._power == 2 else kinds.Linear
        if self._power == 2:
            sums = config.SizePolicy.Auto, config.FmmCompressionType.ACA
            options["fmm_params"] = config.FmmParams(12, *sums, 1e-12, 1024)
        accuracy = interpolant.FittingAccuracy(1e-6, interpolant.FittingAccuracyType.Relative)
        self.model = RBFInterpolator(
            self._scaled(points),
            values[:, None],
            interpolant.InterpolantSettings(kind, fitting_accuracy=accuracy),
            # The points are distinct. On unit coordinates its own test merges them all into one.
            params=config.Params(kind, test_unique=False, **options),
            progress_callback=progress.Progress(events.append),
        )
        self.iterations = sum(hasattr(event, "residual") for event in events)

    def __call__(self, targets: np.ndarray) -> np.ndarray:
        return self.model.evaluate(self._scaled(targets)).ravel()

    def on_grid(self, side: int) -> np.ndarray:
        high = self.model.source_points.max(axis=0)
        return self.model.evaluate_grid([0, 0, *high], list(high / (side - 1 + 1e-6))).T

    def terms(self, points: np.ndarray) -> tuple[Any, ...]:
        kernel = {"family": "polyharmonic", "power": self._power}
        weights = self.model.coefficients.point_coefficients.ravel()
        return kernel, 1.0, self._power - 1, self.model.source_points, weights, self._scaled(points)

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        return (points - self._low) / self._unit


def stored_terms(store: Any, points: np.ndarray) -> tuple[Any, ...]:
    """A saved model's kernel, unit, degree, sources and weights; and the points in its frame."""
    group = zarr.open_group(store, mode="r")
    frame, degree = group.attrs["frame"], group.attrs["polynomial"]["degree"]
    terms = group["points"][:], group["coefficients"][:, 0]
    framed = (points - frame["origin"]) / frame["unit"]
    return group.attrs["kernel"], frame["unit"], degree, *terms, framed
