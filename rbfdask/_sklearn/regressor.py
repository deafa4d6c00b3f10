"""``fit`` as an estimator for scikit-learn."""

from collections.abc import Callable
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from rbfdask._base.arrays import Floats
from rbfdask._base.errors import InputError, marked_text
from rbfdask._fit.fitting import fit
from rbfdask._fit.settings import smoothing_for
from rbfdask._io.columns.names import geographic_order
from rbfdask.kernels import Kernel


class RBFRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Radial basis function regression, as an estimator for scikit-learn.

    It calls ``rbfdask.fit``, which describes the parameters in full. They stay as they were
    given, and what the fit chose is in the attributes that end with an underscore.

    Parameters
    ----------
    kernel : Kernel, str or function of r
        ``"auto"`` chooses it from the data, with any smoothing and anisotropy that are not given.
    degree : int, optional
        The degree of the polynomial, -1 for none. By default the kernel's least, or 0.
    smoothing : float or "auto", optional
        Added to the diagonal of the kernel matrix. By default it is chosen if the kernel is, and
        is otherwise 0, which interpolates.
    anisotropy : (d,) or (d, d) array, or "auto", optional
        A length scale for each feature, or a matrix that is applied to the features.
    geographic : bool, optional
        Fit on the sphere, with the features as longitude and latitude in degrees. By default it
        does so if there are two features and their names say so, in either order.
    criterion : {"auto", "likelihood", "loo"}
        How a named kernel's scale or smoothing is chosen, if it is ``"auto"``.
    max_condition : float, optional
        Choose instead the largest scale whose estimated condition number is within this.
    tol : float
        The relative residual to reach.
    solver : {"auto", "cg", "cholesky"}
        All solve the same system.
    log : bool
        Fit the logarithms of the targets, and predict their median.
    transform_y : {"auto", "none", "sqrt", "log"}, optional
        ``fit``'s ``transform``, whose name scikit-learn keeps for a method.
    limits : (low, high), optional
        Cut the predictions off at these. Either may be None.
    variance : {"global", "local"}, optional
        Whether the standard deviation follows the local roughness. By default it does if the
        kernel is ``"auto"``.
    robust : bool
        Leave out the samples that their neighbours contradict. ``model_.outliers`` lists them.

    Attributes
    ----------
    model_ : Model
        The fitted model, with its gradients, intervals, grids and ``report``. On the sphere it
        takes longitude first.
    kernel_ : Kernel
        The kernel that was used, with its scale.
    smoothing_ : float
        The smoothing that was used, for a sample of weight 1.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : (n_features_in_,) array
        Their names, if ``X`` had names that are all text.

    Examples
    --------
    >>> import numpy as np
    >>> from rbfdask import RBFRegressor
    >>> X = np.random.default_rng(0).uniform(0, 1, (200, 2))
    >>> regressor = RBFRegressor("thin_plate_spline").fit(X, np.sin(3 * X[:, 0]) + X[:, 1])
    >>> regressor.predict([[0.5, 0.25]]).round(2)
    array([1.25])
    """

    __module__ = "rbfdask"

    def __init__(
        self,
        kernel: Kernel | str | Callable[..., Any] | None = "auto",
        *,
        degree: int | None = None,
        smoothing: float | str | None = None,
        anisotropy: Any = None,
        geographic: bool | None = None,
        criterion: str = "auto",
        max_condition: float | None = None,
        tol: float = 1e-6,
        solver: str = "auto",
        log: bool = False,
        transform_y: str | None = None,
        limits: tuple[float | None, float | None] | None = None,
        variance: str | None = None,
        robust: bool = False,
    ) -> None:
        self.kernel = kernel
        self.degree = degree
        self.smoothing = smoothing
        self.anisotropy = anisotropy
        self.geographic = geographic
        self.criterion = criterion
        self.max_condition = max_condition
        self.tol = tol
        self.solver = solver
        self.log = log
        self.transform_y = transform_y
        self.limits = limits
        self.variance = variance
        self.robust = robust

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : (n, d) array or data frame
            The features, all finite.
        y : (n,) or (n, k) array or data frame
            The targets, all finite. Several share one kernel and one solve.
        sample_weight : (n,) array, optional
            A sample of weight w counts as w copies of it, and 0 leaves it out. Without smoothing
            the model passes through every other sample, and weights only average repeated rows.

        Returns
        -------
        RBFRegressor
            This estimator.
        """
        X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        y = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
        names = list(getattr(self, "feature_names_in_", ()))
        order = geographic_order(names) if len(names) == 2 else None
        geographic = order is not None if self.geographic is None else self.geographic
        self._feature_order = order if order and geographic else list(range(X.shape[1]))

        smoothing = smoothing_for(self.kernel, self.smoothing)
        if not isinstance(smoothing, Real | str):
            raise InputError(
                "``smoothing`` must be one number, or 'auto'. Give ``sample_weight`` to vary it."
            )
        given = _checked_weights(1.0 if sample_weight is None else sample_weight, len(X))
        values, weights = _merge_copies(X, y, given, is_exact=smoothing == 0)

        # A subclass may have parameters of its own, which are not for ``fit``.
        options = {name: getattr(self, name) for name in RBFRegressor().get_params()}
        options |= {"smoothing": smoothing, "geographic": geographic, "weights": weights}
        options["transform"] = options.pop("transform_y")
        try:
            self.model_ = fit(X[:, self._feature_order], values, **options)
        except InputError as error:
            if len(X) > 1:
                raise
            raise InputError(f"X has only 1 sample. {marked_text(error)}") from None
        self.kernel_, self.smoothing_ = self.model_.kernel, self.model_.report.smoothing
        return self

    def predict(self, X: Any, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """Evaluate the model.

        Parameters
        ----------
        X : (m, d) array or data frame
            The features, in the order in which they were fitted.
        return_std : bool
            Also return the standard deviation of the true surface about each prediction. It
            leaves out a new measurement's noise, which ``model_.interval`` includes.

        Returns
        -------
        (m,) or (m, k) array
            The predictions or, with ``return_std``, those and their standard deviations.
        """
        check_is_fitted(self, "model_")
        targets = validate_data(self, X, dtype=np.float64, reset=False)[:, self._feature_order]
        values = self.model_(targets)
        return (values, self.model_.std(targets)) if return_std else values


def _checked_weights(sample_weight: Any, count: int) -> Floats:
    if isinstance(sample_weight, Real):
        sample_weight = np.full(count, sample_weight)
    weights = check_array(
        sample_weight, dtype=np.float64, ensure_2d=False, input_name="sample_weight"
    )
    if weights.shape != (count,):
        raise InputError(
            f"``sample_weight`` must have one number for each of the {count:,} samples, not the "
            f"shape {weights.shape}."
        )
    if (weights < 0).any() or not weights.any():
        raise InputError("Each ``sample_weight`` must be zero or more, and some more than zero.")
    return weights


def _merge_copies(
    X: Floats, y: Floats, weights: Floats, is_exact: bool
) -> tuple[Floats, Floats | None]:
    """Give each sample the weights of all its copies. Return the targets, and any weights.

    ``fit`` chooses its model as if a copied row were there once, but scikit-learn counts it twice.
    An exact fit takes no weights, so all the samples at one place become their weighted mean.
    The other rows get NaN, which drops them and keeps the numbering of ``Model.outliers``.
    """
    table, rows = y.reshape(len(y), -1), np.flatnonzero(weights)
    keys = X[rows] if is_exact else np.hstack([X, table])[rows]
    _, firsts, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    totals, merged = np.ones(len(y)), np.full(table.shape, np.nan)
    kept = rows[firsts]
    totals[kept], merged[kept] = np.bincount(groups, weights[rows]), table[kept]
    shares = weights[rows] / totals[kept][groups]
    np.add.at(merged, kept[groups], shares[:, None] * (table[rows] - table[kept][groups]))
    return merged.reshape(y.shape), None if is_exact or (totals == 1).all() else totals
