"""Evaluating the fitted surface at users' targets, before undoing a logarithm or limits."""

import copy
import threading
from collections.abc import Callable, Collection
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import in_degrees
from rbfdask._base.errors import InputError
from rbfdask._base.transforms import Angles, Transform
from rbfdask._fmm.field import Field
from rbfdask._fmm.summary import Summary, summarise
from rbfdask._geometry import sphere
from rbfdask._geometry.centres import CENTRES_AT_ONCE, Centres, HeldCentres, spacing_of
from rbfdask._geometry.derivatives import through_matrix
from rbfdask._geometry.polynomials import made_orthonormal
from rbfdask._geometry.runs import OneRun
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._io.arrays import finite_rows
from rbfdask._local.dense import DenseSystem
from rbfdask._local.power import PowerFunction
from rbfdask._local.roughness import Roughness
from rbfdask._model.stored_multipoles import with_large_levels_stored
from rbfdask._runtime.runtime import Handle, Runtime, Threads, single_threaded_blas
from rbfdask._runtime.sharing import each_run_of, on_threads
from rbfdask._solvers.spline.pieces import evaluate_pieces, first_knots
from rbfdask._store.checkpoints import CheckpointStore
from rbfdask._store.model_record import ModelRecord
from rbfdask.kernels._variation import variation

if TYPE_CHECKING:
    from rbfdask._model.simulation.errors import ErrorFields

Made = TypeVar("Made")

# What can be evaluated. The first three are the derivatives of orders 0, 1 and 2.
VALUE, GRADIENT, HESSIAN, POWER = "value", "gradient", "hessian", "power"
ROUGHNESS, QUICK_POWER = "roughness", "quick power"
_ORDERS = {VALUE: 0, GRADIENT: 1, HESSIAN: 2}

# Evaluation errs by less than this fraction of the values' spread, and less than tol / 100.
_ACCURACY = 1e-9
# The errors of offsets are summed to this share of the largest.
_OFFSETS_ACCURACY = 1e-4
# A local solve takes about as long as this many pairs of points.
LOCAL_SOLVE_PAIRS = 1 << 16


def refuse_derivatives(quantities: Collection[str]) -> None:
    if {GRADIENT, HESSIAN} & set(quantities):
        raise InputError(
            "A model with covariates has no derivatives, as theirs are not known. Take "
            "differences of its grid, or fit it without ``covariates``."
        )


def refuse_with_gradients(quantities: Collection[str]) -> None:
    if {POWER, HESSIAN} & set(quantities):
        raise InputError(
            "A model with ``gradients`` gives values and first derivatives, but no second "
            "derivatives, std, interval or power. Leave those out."
        )


def refuse_with_transform(transform: Transform | None, quantities: Collection[str]) -> None:
    has_std = isinstance(transform, Angles)
    if transform and set(quantities) - ({VALUE, POWER} if has_std else {VALUE}):
        kind, given = ("directions", "them and their std") if has_std else ("classes", "the class")
        raise InputError(f"A model of {kind} gives {given}, and nothing else. Leave the rest out.")


class Surface:
    def __init__(
        self,
        record: ModelRecord,
        centres: Centres,
        made: dict[str, Any] | None = None,
        accuracy: float | None = None,
        errors: "ErrorFields | None" = None,
    ) -> None:
        # With draws of its error, it also gives realisations.
        self.errors = errors
        self._accuracy = accuracy or min(_ACCURACY, record.tol / 100)
        self.record, self.centres, self._made = record, centres, dict(made or {})
        self.profile = record.kernel._profile(len(record.frame.origin), record.frame.unit)
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # What was derived from centres in memory is left out. It is quick to rebuild, and a model's
        # pickle should not depend on how the model has been used.
        made = None if isinstance(self.centres, HeldCentres) else dict(self._made)
        return Surface, (self.record, self.centres, made, self._accuracy, self.errors)

    def __sizeof__(self) -> int:
        # Dask uses this size to decide which data to move.
        held = self.centres if isinstance(self.centres, HeldCentres) else ()
        multipoles = self._made["summary"].multipoles if "summary" in self._made else []
        of_errors = self.errors.interpolant.__sizeof__() if self.errors else 0
        return of_errors + sum(getattr(array, "nbytes", 0) for array in (*held, *multipoles))

    @property
    def realisations(self) -> range:
        """The numbers of those that it gives."""
        draws = self.errors.free.draws if self.errors else range(0)
        columns = len(self.record.spreads)
        return range(draws.start // columns, draws.stop // columns)

    def with_errors(self, errors: "ErrorFields") -> "Surface":
        """Return a copy with these draws, which shares all that either of the two derives."""
        other = copy.copy(self)
        other._made, other._lock, other.errors = self._made, self._lock, errors
        return other

    def check(self, quantities: Collection[str]) -> None:
        if POWER in quantities and self.record.deviations is None:
            raise InputError(
                "This model is in stored format 1, which lacks the smoothing and the variance that "
                "its error depends on. Fit it again."
            )
        if self.record.report.covariates:
            refuse_derivatives(quantities)
        if self.record.has_gradients:
            refuse_with_gradients(quantities)
        refuse_with_transform(self.record.transform, quantities)

    def prepared(self, quantities: Collection[str], runtime: Runtime | None = None) -> "Surface":
        """Precompute what these quantities need, so that no task reads all the stored centres."""
        self.check(quantities)
        if not isinstance(self.centres, HeldCentres):
            self._prepare(quantities, runtime)
        return self

    def _prepare(self, quantities: Collection[str], runtime: Runtime | None) -> None:
        record = self.record
        if self.errors:
            self.errors.interpolant._prepare([VALUE], runtime)
        if POWER in quantities or record.report.transform:  # A mean depends on the variance.
            self.power_function(runtime)
        if record.fitted_as or record.transform:  # Its std depends on its value.
            quantities = [*quantities, VALUE]
        if set(quantities) - {POWER} and self.record.is_piecewise:
            self._first_knots()
        elif set(quantities) - {POWER} and len(self.record.frame.origin) <= LARGEST_TREE_DIMENSION:
            self._summary(runtime)

    def share(
        self, runtime: Runtime, quantities: Collection[str], store: CheckpointStore | None = None
    ) -> Handle:
        """Prepare the surface and send it to the workers.

        With a ``store`` and several workers, each reads from there only the multipoles it uses.
        """
        shared = self.prepared(quantities, runtime)
        if store and runtime.resources.workers > 1 and "summary" in self._made:
            summary = with_large_levels_stored(self._made["summary"], store)
            made = self._made | {"summary": summary}
            shared = Surface(self.record, self.centres, made, self._accuracy, self.errors)
        return runtime.put(shared)

    def evaluate(self, targets: Floats, quantity: str = VALUE) -> Floats:
        """Evaluate a quantity on the calling thread. Targets that are not finite give NaN.

        A derivative is (targets, columns) + (d,) * order, and the power function (targets,).
        """
        record, finite = self.record, finite_rows(targets)
        rows = slice(None) if finite.all() else finite
        with single_threaded_blas():
            framed = record.frame(targets[rows])
            if quantity in (POWER, QUICK_POWER):
                power = self.power_function() if quantity == POWER else self.power_function().quick
                found = power(framed, self.profile, record.kernel.min_degree)
            elif quantity == ROUGHNESS:
                found = self._roughness()(framed)
            else:
                found = self._derivatives(framed, _ORDERS[quantity])
                if record.frame.lift and quantity != VALUE:
                    found = self._through_lift(found, record.frame.unlifted(targets[rows]), framed)
                if record.frame.tangent and quantity != VALUE:
                    matrix = sphere.projection(record.frame.tangent, len(record.bounds) + 1)
                    found = found @ matrix if quantity == GRADIENT else matrix.T @ found @ matrix
                if record.has_vectors:
                    found = sphere.east_and_north(in_degrees(targets[rows], record.crs), found)
        if len(found) == len(targets):
            return found
        out = np.full((len(targets), *found.shape[1:]), np.nan)
        out[rows] = found
        return out

    def on_threads(
        self, evaluate: Callable[["Surface", Floats], Floats], targets: Floats, quantity: str
    ) -> Floats:
        """Run ``evaluate(self, targets)`` on threads, preparing the ``quantity`` that it needs."""
        self.check([quantity])
        solves_locally = quantity == POWER or self.record.report.transform or self.errors
        pairs = LOCAL_SOLVE_PAIRS if solves_locally else self.centres.count
        if len(targets) > 1024 and self.centres.count > CENTRES_AT_ONCE:
            with closing(Threads()) as runtime:
                self._prepare([quantity], runtime)
        # The frame only puts the targets in order, which needs no lift.
        frame, dimension = self.record.frame, len(self.record.bounds)
        place = frame.flat if frame.lift else frame
        width = len(self.errors.free.draws) if self.errors else 1
        return on_threads(
            partial(evaluate, self), targets, lambda rows: place(rows[:, :dimension]), pairs, width
        )

    def slope_errors(self, targets: Floats, covariates: Floats) -> Floats:
        """Return the error at each target from each independent part of that of the slopes."""
        fit = self.record.covariate_fit
        assert fit
        own: Surface = self._once("covariates", self._of_covariates)
        variances, directions = np.linalg.eigh(fit.covariance)
        return (covariates - own.evaluate(targets)) @ directions * np.sqrt(np.abs(variances))

    def _of_covariates(self) -> "Surface":
        fit, dimension = self.record.covariate_fit, len(self.record.frame.origin)
        assert fit
        # Beyond a size only their trend is kept, and one centre without weight stands for the rest.
        table = fit.centres if len(fit.centres) else np.zeros((1, fit.centres.shape[1]))
        points, coefficients = map(np.ascontiguousarray, np.hsplit(table, [dimension]))
        record = replace(
            self.record, polynomial_coefficients=fit.polynomial_coefficients, spreads=fit.spreads
        )
        return Surface(record, HeldCentres(points, coefficients, np.zeros(len(points))))

    def offset_errors(self, targets: Floats) -> Floats:
        """Return the surface's share in each cause of the offsets' errors: (targets, causes)."""
        own: Surface = self._once("offsets", self._of_offsets)
        return own.evaluate(targets)

    def _of_offsets(self) -> "Surface":
        """Interpolate the errors of the groups' offsets, as the model does their rows."""
        record, fit = self.record, self.record.offset_fit
        assert fit
        points, smoothing = np.ascontiguousarray(fit.sites[:, :-2]), fit.sites[:, -2]
        errors = np.pad(fit.errors, [(0, 1), (0, 0)])[fit.sites[:, -1].astype(np.int64)]
        if len(points) < record.report.points_used:
            # A site stands for all the rows around it: their noise is less, and their places vary.
            spacing = spacing_of(HeldCentres(points, errors, smoothing), 0.25)
            smoothing = smoothing * len(points) / record.report.points_used
            smoothing += variation(self.profile, np.array(spacing**2))
        polynomials, kept = made_orthonormal(OneRun(points), record.polynomials)
        with single_threaded_blas():
            weights, trend = DenseSystem(self.profile, points, smoothing, polynomials).solve(errors)
        polynomial = np.zeros((len(record.polynomials), errors.shape[1]))
        polynomial[kept] = polynomials.mixing @ trend
        spreads = np.full(errors.shape[1], np.linalg.norm(errors, axis=1).max())
        record = replace(record, polynomial_coefficients=polynomial, spreads=spreads)
        return Surface(record, HeldCentres(points, weights, smoothing), accuracy=_OFFSETS_ACCURACY)

    def places(self, framed: Floats) -> Floats:
        """Take points from the frame back to users' coordinates."""
        frame = self.record.frame
        places = frame.back_in_space(framed)
        return sphere.degrees_of(places) if frame.is_spherical else places

    def some_places(self, most: int) -> Floats:
        """Return a random sample of the centres, in users' coordinates."""
        count = self.centres.count
        rows = np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))
        return self.places(self.centres.take(rows).points)

    def kernel_sums(self, framed: Floats, order: int = 0) -> Floats:
        """Sum in the frame, without the polynomial: (targets, columns, components)."""
        if self.record.is_piecewise:
            return evaluate_pieces(self.centres, self._first_knots(), framed[:, 0], order)
        columns, has_dipoles = len(self._spreads), self.record.has_gradients
        field = Field(self.profile, self.centres, columns, self._summary, has_dipoles)
        return field(framed, order)

    def _derivatives(self, framed: Floats, order: int) -> Floats:
        polynomials, jacobian = self.record.polynomials, self.record.frame.jacobian
        trend = polynomials.derivatives(framed, self.record.polynomial_coefficients, order)
        sums = through_matrix(self.kernel_sums(framed, order), order, jacobian)
        return sums + through_matrix(trend, order, polynomials.axes.T @ jacobian)

    def _through_lift(self, in_space: Floats, targets: Floats, framed: Floats) -> Floats:
        """Convert a derivative along x, y and w to one along x and y, by the chain rule."""
        lift = self.record.frame.lift
        assert lift
        jacobians = np.tile(np.eye(3, 2), (len(targets), 1, 1))
        jacobians[:, 2] = lift.gradient(targets)
        if in_space.ndim == 3:
            return in_space @ jacobians
        bend = self._derivatives(framed, 1)[:, :, 2, None, None] * lift.hessian(targets)[:, None]
        return jacobians.mT[:, None] @ in_space @ jacobians[:, None] + bend

    @property
    def _spreads(self) -> Floats:
        """One for each column of the coefficients. Vectors in space have three."""
        return np.resize(self.record.spreads, len(self.record.spreads) + self.record.has_vectors)

    def _summary(self, runtime: Runtime | None = None) -> Summary:
        each_run, accuracy = each_run_of(self.centres, runtime), self._accuracy
        make = partial(
            summarise,
            each_run,
            self.profile,
            self._spreads,
            accuracy,
            self.record.has_gradients,
        )
        return self._once("summary", make)

    def power_function(self, runtime: Runtime | None = None) -> PowerFunction:
        scheme = self.profile, self.record.polynomials, self.record.degree, self.centres
        prepare = partial(PowerFunction.prepare, each_run_of(self.centres, runtime), *scheme)
        return self._once("power", partial(prepare, self.record.frame.is_on_sphere))

    def _roughness(self) -> Roughness:
        assert self.record.roughness is not None
        sites, squares = np.hsplit(self.record.roughness, [len(self.record.frame.origin)])
        return self._once("roughness", partial(Roughness, sites, squares))

    def _first_knots(self) -> Floats:
        return self._once("knots", partial(first_knots, self.centres))

    def _once(self, name: str, make: Callable[[], Made]) -> Made:
        with self._lock:
            if name not in self._made:
                self._made[name] = make()
            return self._made[name]
