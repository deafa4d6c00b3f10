"""All that a model is but its centres, and that as attributes. docs/formats.md describes them."""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import as_wkt
from rbfdask._base.names import default_value_names
from rbfdask._base.report import Report
from rbfdask._base.skew import Unskewing
from rbfdask._base.transforms import Transform, transform_as_data, transform_from_data
from rbfdask._geometry.centres import DERIVATIVES
from rbfdask._geometry.frame import Frame
from rbfdask._geometry.lift import Lift
from rbfdask._geometry.polynomials import Polynomials
from rbfdask._store.identity import open_ends
from rbfdask.kernels import Kernel
from rbfdask.kernels._names import kernel_from_dict, kernel_to_dict


class CovariateFit(NamedTuple):
    """The covariates' own interpolants. Where those miss them, the error in their slopes counts."""

    # Each point in the frame, followed by its coefficient for each covariate.
    centres: Floats
    polynomial_coefficients: Floats
    spreads: Floats
    # That of the slopes, for values whose variance is the kernel's in the frame.
    covariance: Floats
    # The least and the greatest of each: (2, covariates).
    ranges: Floats


class OffsetFit(NamedTuple):
    """What the errors of the groups' offsets add to a model's. The report has the offsets."""

    # Each offset's error from each of some independent causes: (groups, causes).
    errors: Floats
    # Some of the points in the frame, each followed by its smoothing and its group.
    sites: Floats
    # What takes those errors to each column's units.
    deviations: Floats
    # That of a new group's offset, in the same units as the errors' squares.
    variance: float


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelRecord:
    """All that a model is, but for its centres and their coefficients."""

    kernel: Kernel
    degree: int
    frame: Frame
    polynomials: Polynomials
    polynomial_coefficients: Floats
    # The rms of each column less its least-squares polynomial, to which ``tol`` is relative.
    spreads: Floats
    tol: float
    bounds: tuple[tuple[float, float], ...]
    value_shape: tuple[int, ...]
    value_names: tuple[str, ...] | None
    coordinate_names: tuple[str, ...] | None
    report: Report
    # A digest of the data and the options, by which a rerun knows its own result.
    fingerprint: str
    # What takes the power function in the frame to each column's standard deviation. Format 1 has
    # none, and does not say whether it was smoothed.
    deviations: Floats | None
    is_smoothed: bool
    # Whether the coefficients are those of a cubic spline's pieces, in place of alpha.
    is_piecewise: bool
    crs: str | None = None
    # Whether the values' logarithms were fitted, and what the result is cut off at.
    log: bool = False
    limits: tuple[float, float] | None = None
    # Formats before 4 have none of the rest. docs/formats.md describes them.
    value_ranges: Floats | None = None
    noise: float | None = None
    reach: float | None = None
    validation: dict[str, Any] | None = None
    quantiles: Floats | None = None
    roughness: Floats | None = None
    outliers: Floats | None = None
    # From format 5 on, as is the frame's lift. Each coefficient is then followed by a dipole.
    has_gradients: bool = False
    # From format 6 on. With a transform, the fitted columns together give one value of this name.
    transform: Transform | None = None
    # For each value column, if the input stated any.
    units: tuple[str | None, ...] | None = None
    # Whether ``fit`` was given a frame with latitude first. The model has longitude first anyway.
    is_latitude_first: bool = False
    # How far a map goes beyond the edge of the survey. ``reach`` is how wide a gap it spans.
    margin: float | None = None
    # How far it goes beyond the survey's outline, if that is less, as it is for lines.
    outer_margin: float | None = None
    # What the columns add up to everywhere, if they are shares of a whole.
    total: float | None = None
    # The bounds without any stray rows, if those differ.
    surveyed: tuple[tuple[float, float], ...] | None = None
    covariate_fit: CovariateFit | None = None
    offset_fit: OffsetFit | None = None
    # Whether the last coordinate is time, in seconds since 1970.
    has_time: bool = False
    # Whether the coefficients are those of vectors in space, whose east and north are the values.
    has_vectors: bool = False
    # The rings of the shore that it is within, as ``outlines.as_table`` gives them.
    shore: Floats | None = None
    # The polygon that masked its map, as hexadecimal WKB with any CRS of its own, and whether the
    # map also ended with the survey.
    outline: tuple[str, str | None, bool] | None = None
    # The identity that ``fingerprint`` is the digest of.
    identity: dict[str, Any] | None = None

    @property
    def tables(self) -> dict[str, Floats]:
        """The arrays that are read whole."""
        segments = self.frame.lift.segments if self.frame.lift else None
        tables = {"roughness": self.roughness, "outliers": self.outliers, "segments": segments}
        tables["covariate_centres"] = self.covariate_fit.centres if self.covariate_fit else None
        tables["shore"] = self.shore
        tables["centre_line"] = self.frame.lift.centre_line if self.frame.lift else None
        if self.offset_fit:
            tables["offset_errors"], tables["offset_sites"] = self.offset_fit[:2]
        return {name: table for name, table in tables.items() if table is not None}

    @property
    def slopes(self) -> Floats:
        """The covariates' coefficients, (covariates, columns)."""
        return np.reshape(list(self.report.covariates.values()), (-1, len(self.spreads)))

    @property
    def offsets(self) -> Floats | None:
        """Those of the groups, (groups, columns)."""
        listed = self.report.offsets
        return listed and np.reshape([each["offset"] for each in listed], (len(listed), -1))

    @property
    def column_names(self) -> tuple[str, ...]:
        """The names of the values that the model gives."""
        return self.value_names or default_value_names(math.prod(self.given_shape))

    @property
    def space(self) -> int:
        """How many of the coordinates share a unit. Time does not, nor a depth on the sphere."""
        return 2 if self.frame.is_spherical else max(len(self.bounds) - self.has_time, 1)

    @property
    def given_shape(self) -> tuple[int, ...]:
        """The shape of one value as the model gives it. ``value_shape`` is that of the fit."""
        return () if self.transform else self.value_shape

    @property
    def fitted_as(self) -> Unskewing | None:
        """Whether the values' roots or logarithms were fitted, for their mean or their median."""
        return "log" if self.log else self.report.transform

    @property
    def power_unit(self) -> float:
        """What takes the power function from the frame to the kernel's own units."""
        return math.sqrt(self.kernel._amplitude(self.frame.unit))

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the arrays that are stored."""
        count, columns = self.report.points_used, math.prod(self.value_shape)
        columns += len(self.bounds) if self.has_gradients else self.has_vectors
        return {
            "points": (count, len(self.frame.origin)),
            "coefficients": (count, columns * (DERIVATIVES if self.is_piecewise else 1)),
        } | ({"smoothing": (count,)} if self.is_smoothed else {})


_OF_COVARIATES = CovariateFit._fields[1:]


def as_attributes(record: ModelRecord) -> dict[str, Any]:
    frame, polynomials = record.frame, record.polynomials
    return {
        "kernel": kernel_to_dict(record.kernel),
        "frame": {
            "origin": frame.origin.tolist(),
            "matrix": frame.matrix.tolist(),
            "corner": frame.corner.tolist(),
            "unit": frame.unit,
            "spherical": frame.is_spherical,
            "segments_origin": frame.lift.origin.tolist() if frame.lift else None,
            "segments_matrix": frame.lift.matrix.tolist() if frame.lift else None,
            "across": frame.lift.across if frame.lift else None,
            "corridor": frame.lift.corridor if frame.lift else None,
            "tangent": frame.tangent,
        },
        "polynomial": {
            "degree": record.degree,
            "centre": polynomials.centre.tolist(),
            "axes": polynomials.axes.tolist(),
            "exponents": polynomials.exponents.tolist(),
            "coefficients": record.polynomial_coefficients.tolist(),
        },
        "spreads": record.spreads.tolist(),
        "tol": record.tol,
        "bounds": record.bounds,
        "value_shape": record.value_shape,
        "value_names": record.value_names,
        "coordinate_names": record.coordinate_names,
        "report": asdict(record.report),
        "fingerprint": record.fingerprint,
        "deviations": None if record.deviations is None else record.deviations.tolist(),
        "smoothed": record.is_smoothed,
        "piecewise": record.is_piecewise,
        "crs": record.crs,
        "log": record.log,
        "limits": open_ends(record.limits),
        "value_ranges": None if record.value_ranges is None else record.value_ranges.tolist(),
        "noise": record.noise,
        "reach": record.reach,
        "validation": record.validation,
        "quantiles": None if record.quantiles is None else record.quantiles.tolist(),
        "gradients": record.has_gradients,
        "tables": list(record.tables),
        "transform": transform_as_data(record.transform),
        "units": record.units,
        "latitude_first": record.is_latitude_first,
        "margin": record.margin,
        "outer_margin": record.outer_margin,
        "total": record.total,
        "surveyed": record.surveyed,
        "outline": record.outline,
        "covariate_fit": record.covariate_fit
        and {name: getattr(record.covariate_fit, name).tolist() for name in _OF_COVARIATES},
        "offset_fit": record.offset_fit
        and [record.offset_fit.deviations.tolist(), record.offset_fit.variance],
        "time": record.has_time,
        "vectors": record.has_vectors,
        "identity": record.identity,
    }


def from_attributes(attributes: dict[str, Any], tables: dict[str, Floats]) -> ModelRecord:
    def floats(nested: Any) -> Floats:
        return np.array(nested, dtype=np.float64)

    def optional(key: str) -> Floats | None:
        return None if attributes[key] is None else floats(attributes[key])

    def names(key: str) -> tuple[str, ...] | None:
        return None if attributes[key] is None else tuple(attributes[key])

    if attributes["rbfdask_format_version"] == 1:
        attributes |= {"deviations": None, "smoothed": False, "piecewise": False}
    if attributes["rbfdask_format_version"] <= 2:
        frame = attributes["frame"] | {"spherical": False}
        attributes |= {"frame": frame, "crs": None, "log": False, "limits": None}
    if attributes["rbfdask_format_version"] <= 3:
        attributes |= dict.fromkeys(["value_ranges", "noise", "reach", "validation", "quantiles"])
    if attributes["rbfdask_format_version"] == 5:  # ``with_lift_origin`` then finds the true one
        frame = attributes["frame"]
        attributes |= {"frame": frame | {"segments_origin": frame["origin"][:2]}}
    later = ["transform", "units", "latitude_first", "margin", "total", "identity"]
    attributes = (
        dict.fromkeys([*later, "outer_margin", "outline", "surveyed", "covariate_fit"]) | attributes
    )
    low, high = attributes["limits"] or (None, None)
    limits = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    frame, polynomial = attributes["frame"], attributes["polynomial"]
    origin, matrix, corner = (floats(frame[key]) for key in ("origin", "matrix", "corner"))
    axes, terms = floats(polynomial["axes"]), len(polynomial["exponents"])
    exponents = np.array(polynomial["exponents"], dtype=np.int64).reshape(terms, axes.shape[1])
    lift, tangent = None, frame.get("tangent") and tuple(frame["tangent"])
    has_vectors = bool(attributes.get("vectors"))
    if "segments" in tables:
        placing = (
            floats(frame["segments_origin"]),
            floats(frame.get("segments_matrix", matrix[:2, :2])),
        )
        channel = tables.get("centre_line"), float(frame.get("across", 0.0))
        lift = Lift(
            *placing, tables["segments"], *channel, tuple(frame.get("corridor", (0.0, 0.0)))
        )
        lift.check()
    covariate_fit = None
    if own := attributes["covariate_fit"]:
        coefficients, *others = (floats(own[name]) for name in _OF_COVARIATES)
        coefficients = coefficients.reshape(terms, len(own["spreads"]))
        covariate_fit = CovariateFit(tables["covariate_centres"], coefficients, *others)
    offset_fit = None
    if own := attributes.get("offset_fit"):
        offset_fit = OffsetFit(
            tables["offset_errors"], tables["offset_sites"], floats(own[0]), float(own[1])
        )
    return ModelRecord(
        kernel=kernel_from_dict(attributes["kernel"]),
        degree=polynomial["degree"],
        frame=Frame(origin, matrix, corner, frame["unit"], frame["spherical"], lift, tangent),
        polynomials=Polynomials(floats(polynomial["centre"]), axes, exponents),
        polynomial_coefficients=floats(polynomial["coefficients"]).reshape(
            terms, len(attributes["spreads"]) + has_vectors
        ),
        spreads=floats(attributes["spreads"]),
        tol=attributes["tol"],
        bounds=tuple((low, high) for low, high in attributes["bounds"]),
        value_shape=tuple(attributes["value_shape"]),
        value_names=names("value_names"),
        coordinate_names=names("coordinate_names"),
        report=Report(**attributes["report"]),
        fingerprint=attributes["fingerprint"],
        deviations=optional("deviations"),
        is_smoothed=attributes["smoothed"],
        is_piecewise=attributes["piecewise"],
        crs=as_wkt(attributes["crs"]),
        log=attributes["log"],
        limits=attributes["limits"] and limits,
        value_ranges=optional("value_ranges"),
        noise=attributes["noise"],
        reach=attributes["reach"],
        validation=attributes["validation"],
        quantiles=optional("quantiles"),
        roughness=tables.get("roughness"),
        outliers=tables.get("outliers"),
        has_gradients=attributes["rbfdask_format_version"] >= 5 and attributes["gradients"],
        transform=transform_from_data(attributes["transform"]),
        units=names("units"),
        is_latitude_first=bool(attributes["latitude_first"]),
        margin=attributes["margin"],
        outer_margin=attributes["outer_margin"],
        total=attributes["total"],
        surveyed=attributes["surveyed"] and tuple(map(tuple, attributes["surveyed"])),
        covariate_fit=covariate_fit,
        offset_fit=offset_fit,
        has_time=bool(attributes.get("time")),
        has_vectors=has_vectors,
        shore=tables.get("shore"),
        outline=attributes["outline"] and tuple(attributes["outline"]),
        identity=attributes["identity"],
    )
