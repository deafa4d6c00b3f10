"""The warnings, one type for each thing that can look wrong.

Filter them by type, and read their fields. Their words may change between releases.
Those with ``answers`` are questions: a run that writes a file stops at one, unless it is answered.
"""

import operator
from dataclasses import dataclass, fields
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, dataclass_transform

from rbfdask._base.errors import TOO_FLAT, TOO_NOISY, AccuracyWarning
from rbfdask._base.spelling import in_other_units, listed

_MOST_REASONS = 3

# Pieces of the input are read apart, so their findings are joined. A field's type says how.
# Two findings that differ in a field of any other type stay two.
_Count = Annotated[int, operator.add]
_Least = Annotated[float, min]
_Greatest = Annotated[float, max]
_Names = Annotated[tuple[str, ...], lambda first, second: tuple(dict.fromkeys(first + second))]
_ExampleText = Annotated[str, lambda first, _: first]
_ExamplePlace = Annotated[tuple[float, ...], lambda first, _: first]


@dataclass_transform(kw_only_default=True)
@dataclass(kw_only=True)
class Finding(AccuracyWarning):
    """The base of the typed warnings. A subclass declares its fields and describes them."""

    # In a stack, the maps that have this finding. The other fields are those of the first map.
    maps: tuple[str, ...] = ()
    maps_differ: bool = False

    _answers: ClassVar[tuple[str, ...] | None] = None

    def __init_subclass__(cls) -> None:
        dataclass(cls, kw_only=True, unsafe_hash=True)  # type: ignore[call-overload]

    def __post_init__(self) -> None:
        vars(self).update({name: _plain(value) for name, value in self.fields.items()})
        text = self._describe()
        if self.maps:
            text = f"In {listed(self.maps)}. {f'For {self.maps[0]}: ' * self.maps_differ}{text}"
        super().__init__(text)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self.fields), ()

    @property
    def fields(self) -> dict[str, Any]:
        """The fields by name, as numbers, text, None and tuples of those."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def answers(self) -> tuple[str, ...] | None:
        """The options of which any lets a run go on, or None if this never stops one."""
        return self._answers

    def _describe(self) -> str:
        raise NotImplementedError


def _plain(value: Any) -> Any:
    """Turn NumPy's numbers into Python's, and lists and arrays into tuples."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


class _InFiles(Finding):
    files: _Names

    @property
    def _file(self) -> str:
        others = len(self.files) - 1
        return f"{self.files[0]} (and {others:,} more)" if others else self.files[0]


class _InColumn(Finding):
    # None if the column has no name.
    column: str | None

    @property
    def _values(self) -> str:
        return f"values in {self.column}" if self.column else "values"


# What a file holds


class HashedRows(_InFiles):
    """Lines that look like points begin with #, and are passed over."""

    count: _Count

    _answers = ()

    def _describe(self) -> str:
        return (
            f"{self.count:,} lines of {self._file} begin with #, as comments do, but "
            "they look like points. If # is part of their names, put the names in quotes. If they "
            "are comments, put a space after the #."
        )


class MostCellsInvalid(Finding):
    """Most of a variable's cells are outside its stated valid range."""

    variable: str
    count: _Count

    def _describe(self) -> str:
        return (
            f"{self.count:,} cells of {self.variable} are outside its valid range, and are left "
            "out. That is most of them: if the range is wrong, remove it."
        )


class IndicesAsCoordinates(_InFiles):
    """A raster does not say where its cells are."""

    axes: tuple[str, ...]

    def _describe(self) -> str:
        return (
            f"{self._file} says nothing of where its cells are, so the indices along "
            f"{' and '.join(self.axes)} are taken as coordinates. Give it variables of longitude "
            "and latitude, or of x and y."
        )


class PolygonsAsPoints(_InFiles):
    """The vertices of polygons are taken as the points."""

    # Whether they have heights or lie within one another, as closed contours do.
    are_contours: bool

    @property
    def answers(self) -> tuple[str, ...] | None:
        return None if self.are_contours else ("coords",)

    def _describe(self) -> str:
        if self.are_contours:
            return f"{self._file} has polygons, which are taken as closed contours."
        return (
            f"{self._file} has polygons, whose values seem to stand for whole areas. Their edges "
            "are shared, so a fit to their vertices would be wrong. Give their centroids or, if "
            "they are closed contours, ``coords='1,2'``."
        )


class DrawingsNotRead(_InFiles):
    """A DXF drawing refers to other drawings."""

    drawings: _Names

    def _describe(self) -> str:
        return (
            f"{self._file} refers to other drawings ({listed(self.drawings, 40)}), which are not "
            "read. Bind them into it if they are needed."
        )


class LinksNotRead(_InFiles):
    """A KML file links to other files."""

    def _describe(self) -> str:
        return (
            f"{self._file} links to other files, which are not read. Save their placemarks in it."
        )


class ShapesAtZero(_InFiles):
    """Some shapes lie wholly at height 0, among others in 3-D."""

    # Such as "the lines of frame".
    shapes: _Names
    are_kept: bool

    def _describe(self) -> str:
        return (
            f"In {self._file}, {listed(self.shapes, 40)} lie wholly at height 0, as what is drawn "
            f"in 2-D does. They are {'read all the same' if self.are_kept else 'left out'}. To "
            "choose, name the layers to read with ``sheet``, or save them alone."
        )


class AllLayersAsFaults(_InFiles):
    """A drawing of faults has several layers, and none is named for them."""

    layers: _Names

    def _describe(self) -> str:
        return (
            f"The lines on all the layers of {self._file} are taken as faults: "
            f"{listed(self.layers, 40)}. To choose, name the faults' layer FAULTS, or save it "
            "alone."
        )


# Which column is which


class NorthingFirst(_InFiles):
    """The column that is taken as east may be north."""

    column: str
    sign: Literal["survey", "crs_order", "crs_area"]
    crs: str | None
    # The value of ``coords`` that confirms the order, and the one that swaps it.
    coords: str
    swapped: str

    _answers = ("coords",)

    def _describe(self) -> str:
        sign = {
            "survey": "but surveyors often put the northing first",
            "crs_order": f"but {self.crs} has north first, as x",
            "crs_area": f"which puts the points outside the area of {self.crs}",
        }[self.sign]
        otherwise = "" if self.sign == "crs_area" else f"; if not, ``coords='{self.coords}'``"
        return (
            f"{self._file}: {self.column} is taken as east, {sign}. If it is north, give "
            f"``coords='{self.swapped}'``{otherwise}."
        )


class AxesInFileOrder(_InFiles):
    """Two columns are taken as x and y in their order, though a name suggests the opposite."""

    columns: tuple[str, ...]

    _answers = ("coords",)

    def _describe(self) -> str:
        return (
            f"{self._file}: {' and '.join(self.columns)} are taken as x and y, in their order. If "
            "that mirrors the map, give ``coords=``, with east first."
        )


class ComponentsAsCoordinates(_InFiles):
    """A small east and north are taken as the coordinates, though another pair is there."""

    columns: tuple[str, ...]
    others: tuple[str, ...]

    _answers = ("coords",)

    def _describe(self) -> str:
        return (
            f"{self._file}: {','.join(self.columns)} are taken as the coordinates. If they are "
            f"not, give ``coords='{','.join(self.others)}'``."
        )


class UnreadableColumn(_InFiles):
    """A column that may be the value cannot be read as numbers, so another is taken."""

    column: str
    taken: str

    _answers = ("values",)

    def _describe(self) -> str:
        return (
            f"{self._file}: {self.taken} is taken as the value, since {self.column} cannot be read "
            "as numbers. To confirm that, or to choose otherwise, give ``values=``."
        )


class TakenAsVolume(_InFiles):
    """Heights are taken as a third coordinate, and a by-product such as intensity as the value."""

    column: str
    heights: str

    _answers = ("values",)

    def _describe(self) -> str:
        return (
            f"{self._file} is taken as a volume of {self.column}. For a surface of heights, give "
            f"``values={self.heights!r}``."
        )


class AmbiguousDates(Finding):
    """Dates could have the day or the month first, and are kept as text."""

    column: str
    example: _ExampleText

    def _describe(self) -> str:
        return (
            f"The dates in {self.column}, such as {self.example}, could have the day or the month "
            "first, so they are kept as text. For a time axis, write them as YYYY-MM-DD."
        )


# Values


class LikelyMarker(_InColumn):
    """A number that may mark missing data stands apart from the other values."""

    marker: float
    count: _Count
    # The range of the other values. With none, ``low`` is above ``high``.
    low: _Least
    high: _Greatest
    are_dropped: bool = False

    @property
    def answers(self) -> tuple[str, ...] | None:
        return None if self.are_dropped else ("nodata",)

    def _describe(self) -> str:
        rest = f", and the rest lie from {self.low:g} to {self.high:g}" * (self.low <= self.high)
        seen = f"{self.count:,} of the {self._values} are {self.marker:.8g}{rest}."
        if self.are_dropped:
            return f"{seen} They are taken as missing. To fit them, give ``nodata='none'``."
        return (
            f"{seen} If that marks missing data, read it with ``nodata={self.marker:.8g}``, or "
            "make them NaN. If it is a real value, give ``nodata='none'``."
        )


class SpikesLeftOut(Finding):
    """A map leaves out rows that stand far above or below all around them."""

    count: _Count

    def _describe(self) -> str:
        return (
            f"{self.count:,} rows are spikes or dropouts that nothing nearby bears out, and are "
            "left out. To keep them, give ``robust=False``."
        )


class LoneSpike(Finding):
    """One or two values stand far above or below all around them."""

    values: tuple[float, ...]

    _answers = ("robust",)

    def _describe(self) -> str:
        return (
            f"Nothing nearby bears out {' or '.join(f'{value:g}' for value in self.values)}. If "
            "it is a blunder, give ``robust=True``. If it is a find, give ``robust=False``."
        )


class LikelyAngles(_InColumn):
    """The values look like directions."""

    _answers = ("angles",)

    def _describe(self) -> str:
        return (
            f"The {self._values} look like directions, and the mean of 359 and 1 is not 180. Map "
            "them with ``angles=True``, or say that they are not with ``angles=False``."
        )


class LikelyCodes(_InColumn):
    """The values look like the codes of classes."""

    _answers = ("categories",)

    def _describe(self) -> str:
        return (
            f"The {self._values} look like codes, between which there is nothing. Map them with "
            "``categories=True``, or say that they are not with ``categories=False``."
        )


class ValuesDropped(Finding):
    """One column's gaps drop the values of the others."""

    count: _Count
    rows: _Count

    def _describe(self) -> str:
        return (
            f"{self.count:,} good values are dropped, because their {self.rows:,} rows lack "
            "another of the columns. To fit each column on its own rows, give ``separate=True`` "
            "to map, grid or make_map, with no ``report`` and no ``outliers``."
        )


class RowsWithoutLabel(Finding):
    """Rows lack the label that would put them in a map."""

    column: str
    count: _Count

    def _describe(self) -> str:
        return f"{self.count:,} rows have no {self.column}, and so are in no map."


class RepeatsDisagree(Finding):
    """Many rows repeat a place and are averaged, but their values differ widely."""

    count: int
    # Their rms difference over the values' range.
    share: float
    # One that tells them apart.
    column: str | None = None

    @property
    def answers(self) -> tuple[str, ...] | None:
        return ("duplicates",) if self.column else None

    def _describe(self) -> str:
        remedy = (
            "If they are of different times or depths, map each with ``by=``, or make that a "
            "coordinate. If they are repeated measurements, fit with ``kernel='auto'``."
        )
        if self.maps:
            remedy = "Look for another column that tells them apart, such as a depth or an hour."
        elif self.column:
            remedy = (
                f"The column {self.column} tells them apart. For a map of each of its values, give "
                f"``by='{self.column}'`` to grid or map. For their mean, give "
                "``duplicates='mean'``."
            )
        return (
            f"{self.count:,} rows repeat another's place, but they differ widely: "
            f"by {self.share:.0%} of the values' range, rms. {remedy}"
        )


# Coordinates


class LostFixes(_InFiles):
    """Rows are at (0, 0), far from the rest, as a receiver without a fix writes them."""

    count: _Count
    are_dropped: bool

    @property
    def answers(self) -> tuple[str, ...] | None:
        return None if self.are_dropped else ("nodata",)

    def _describe(self) -> str:
        where = f"{self.count:,} rows of {self._file} are at (0, 0), far from the rest"
        if self.are_dropped:
            return f"{where}. They are taken to have no fix, and are dropped."
        return (
            f"{where}. If they have no fix, give ``nodata=0``; if they are real, ``nodata='none'``."
        )


class CoordinatesRounded(Finding):
    """The coordinates' type is too coarse for the spacing of the points."""

    dtype: str
    # Numbers of this size are rounded in these steps.
    size: float
    step: float
    spacing: float

    def _describe(self) -> str:
        return (
            f"The coordinates are {self.dtype}, whose rounding near {self.size:.3g} is "
            f"{self.step:.3g}, and the points are about {self.spacing:.2g} apart. Rounding has "
            "moved them, and may have merged some. Read them as float64 from their source."
        )


class UnlikeExtents(Finding):
    """One axis is so short beside another that it hardly counts in distances."""

    extents: tuple[float, ...]
    short: float

    def _describe(self) -> str:
        scales = ",".join(f"{extent or 1:.2g}" for extent in self.extents)
        return (
            f"The points span {max(self.extents):.3g} along one axis and {self.short:.3g} along "
            "another, which then hardly counts in their distances. If the axes are in different "
            f"units, or one is vertical, set the ``anisotropy``, such as to {scales}."
        )


class DetailMerged(Finding):
    """Distinct points were merged, as double precision cannot separate them."""

    count: _Count

    def _describe(self) -> str:
        return (
            f"{self.count:,} distinct points were merged with their neighbours, as double "
            "precision cannot separate them at the extent of the whole data. Look for a stray "
            "point far from the rest or, if the axes are in different units, set the anisotropy."
        )


class PointsOnLand(Finding):
    """Points that are well outside the shore of ``within`` are left out."""

    count: _Count
    total: _Count
    distance: float

    def _describe(self) -> str:
        return (
            f"{self.count:,} of {self.total:,} points are over {self.distance:.3g} outside "
            "``within``, and are left out. If they are on the water, mend the shore."
        )


class LengthInDegrees(Finding):
    """A length without a unit is in degrees, and is so large that metres may be meant."""

    option: str
    degrees: float
    kilometres: float

    _answers = ()

    def _describe(self) -> str:
        return (
            f"``{self.option}`` is {self.degrees:g} degrees, or {self.kilometres:,.0f} km, which "
            f"is large for these data. {in_other_units(self.degrees)} If degrees are meant, write "
            f"{self.degrees:g}deg."
        )


# Datums and heights


class _DatumShift(Finding):
    source: str
    target: str
    # PROJ's grids that are not installed, and the error in metres that they would give.
    grids: tuple[str, ...] = ()
    error_with_grids: float | None = None
    are_published: bool = False

    @property
    def _remedy(self) -> str:
        if not self.grids:
            return ""
        means = ", which pyproj sync can fetch" if self.are_published else " in PROJ's folder"
        names = " and ".join(self.grids)
        return f" For {self.error_with_grids:.3g} m, install the grid {names}{means}."


class NoDatumShift(_DatumShift):
    """No shift between two datums is known at some of the points."""

    place: _ExamplePlace
    # Whether both are registered datums. A bare ellipsoid, as in a weather model, needs no shift.
    are_registered: bool = False

    @property
    def answers(self) -> tuple[str, ...] | None:
        return () if self.are_registered else None

    def _describe(self) -> str:
        x, y = self.place
        return (
            f"No datum shift from {self.source} to {self.target} is known at ({x:.7g}, {y:.7g}), "
            f"so positions may be hundreds of metres out.{self._remedy}"
            + " Check both CRSs, or convert to one on a datum of the same region."
            * self.are_registered
        )


class CoarseDatumShift(_DatumShift):
    """The shift between two datums may be several metres out."""

    # In metres.
    error: _Greatest

    def _describe(self) -> str:
        return (
            f"The datum shift from {self.source} to {self.target} is good to {self.error:.3g} m."
            f"{self._remedy}"
        )


class NoHeightColumn(Finding):
    """Heights would be converted to another unit, but no column is named as a height."""

    _answers = ()

    def _describe(self) -> str:
        return (
            "The two CRSs have heights in different units, but no column chosen is named as a "
            "height, so none is converted. If one is, name it z or height."
        )


class HeightsNotShifted(Finding):
    """Heights stay above their own vertical datum."""

    source: str
    target: str
    # Whether one of the two is the ellipsoid.
    is_ellipsoidal: bool

    _answers = ()

    def _describe(self) -> str:
        return (
            f"Heights cannot be shifted from {self.source} to {self.target} without a model of "
            "the geoid, and would be "
            f"{'tens of metres' if self.is_ellipsoidal else 'a metre or more'} out. Shift them "
            "beforehand or, to keep their datum, give a ``to_crs`` with no vertical part."
        )


class HeightsInOtherUnit(Finding):
    """Heights stay in a unit that is not that of x and y."""

    # In metres.
    unit: float

    def _describe(self) -> str:
        return (
            f"Heights stay in their unit of {self.unit:.4g} m, which is not that of x and y, so "
            "slopes mix the two. To convert them, give a ``to_crs`` with a vertical part, as in "
            "EPSG:6342+5703."
        )


# Constraints


class BreaklinesInOtherUnit(_InFiles):
    """The breaklines' CRS has another unit than the fit's, and their heights are not converted."""

    # In metres.
    unit: float
    unit_of_fit: float

    _answers = ()

    def _describe(self) -> str:
        return (
            f"The CRS of {self._file} is in units of {self.unit:.4g} m, and that of the fit in "
            f"units of {self.unit_of_fit:.4g} m, so its heights may be in either. Save the lines "
            "in the points' CRS, with their heights in the values' unit."
        )


class BreaklineMissed(Finding):
    """The surface does not follow a breakline."""

    miss: float
    place: tuple[float, ...]

    def _describe(self) -> str:
        x, y = self.place
        return (
            f"The surface misses a breakline by {self.miss:.3g} near ({x:.10g}, {y:.10g}). Look "
            "there for another line, a fault or a point that disagrees with it."
        )


class FaultsFarFromPoints(Finding):
    """No points lie near the faults."""

    def _describe(self) -> str:
        return (
            "No points lie near the ``faults``, so the surface beside them may be far out. Check "
            "their CRS, or leave them out."
        )


class GradientsDropped(Finding):
    """Gradients that lack a coordinate or a slope are left out."""

    count: _Count
    total: _Count

    def _describe(self) -> str:
        return (
            f"{self.count:,} of the {self.total:,} ``gradients`` lack a coordinate or a slope, and "
            "are left out."
        )


# The solution


class ToleranceMissed(Finding):
    """Rounding keeps the relative residual above ``tol``."""

    residual: _Greatest
    tol: float
    cause: Literal["precision", "flat_kernel", "close_points", "covariates", "stored"]

    def _describe(self) -> str:
        missed = f"{self.residual:.1e}, not ``tol={self.tol:g}``"
        reached = f"fit reached a relative residual of {missed}"
        if self.cause == "precision":
            return f"The {reached}, which is beyond double precision. Raise ``tol``."
        if self.cause == "stored":
            return f"The stored {reached}, as rounding allowed no better."
        if self.cause == "covariates":
            return (
                f"With its covariates, the fit's relative residual may be {missed}. Leave out any "
                "that is nearly a combination of the others."
            )
        return (
            f"The {reached}: its coefficients are so large that rounding allows no better. "
            f"{TOO_FLAT if self.cause == 'flat_kernel' else TOO_NOISY} Or accept this accuracy by "
            "raising ``tol``."
        )


class DataMissed(Finding):
    """``RBFInterpolator`` misses its data, as its system is nearly singular."""

    # Over the spread of the values.
    residual: _Greatest

    def _describe(self) -> str:
        return (
            f"The interpolant misses the data by {self.residual:.1e} of their spread, as the "
            "system is nearly singular. Raise `epsilon` or `smoothing`, or average close points."
        )


class DegenerateNeighbours(Finding):
    """Some neighbourhoods of ``RBFInterpolator`` do not determine the polynomial."""

    count: _Count
    total: _Count

    def _describe(self) -> str:
        return (
            f"At {self.count:,} of {self.total:,} targets the neighbours repeat a place or lie in "
            "a line, a plane or a curve. Repeats were averaged, and the polynomial is constant "
            "across what they do not span. Raise `neighbors`, or leave it out."
        )


# Outputs


class FarFromData(Finding):
    """A grid, or every target of a table, lies far outside the data."""

    output: Literal["grid", "table"]
    data_bounds: tuple[tuple[float, float], ...]

    def _describe(self) -> str:
        subject, order = {
            "grid": ("The grid", "that ``bounds`` is X0,X1,Y0,Y1"),
            "table": ("Every target", "the columns' order"),
        }[self.output]
        shown = ",".join(f"{bound:.12g}" for pair in self.data_bounds for bound in pair)
        return f"{subject} lies far outside the data ({shown}). Check the units, and {order}."


OvershootRemedy = Literal["kernel", "kernel_or_anisotropy", "mask", "covariates", "limits"]


class Overshoot(Finding):
    """An output runs far beyond the range of the data."""

    output: Literal["grid", "table"]
    column: str
    low: _Least
    high: _Greatest
    data_low: float
    data_high: float
    remedy: OvershootRemedy

    def _describe(self) -> str:
        kernel = (
            "An exact or smooth fit overshoots in gaps and at noise. Fit with ``kernel='auto'``."
        )
        mask = "the nodes far from the data, as rbfdask map does"
        remedy = {
            "kernel": kernel,
            "kernel_or_anisotropy": (
                f"{kernel} If the axes vary at different rates, ``anisotropy='auto'`` may be "
                "enough."
            ),
            "mask": f"Mask {mask}, or give ``limits=``.",
            "covariates": "Check the covariates there.",
            "limits": "If such values are impossible, give ``limits=``.",
        }[self.remedy]
        return (
            f"The {self.output}'s {self.column} runs from {self.low:.6g} to {self.high:.6g}, but "
            f"the data's only from {self.data_low:.6g} to {self.data_high:.6g}. {remedy}"
        )


class NoBetterThanMean(_InColumn):
    """Across its gaps, a map predicts no better than the values' mean does."""

    def _describe(self) -> str:
        return (
            f"The map of the {self._values} predicts no better than their mean: the points are too "
            "far apart, or too noisy, to show a pattern. Do not read its peaks as features."
        )


class EmptyMask(Finding):
    """The mask leaves no node of the grid."""

    @property
    def answers(self) -> tuple[str, ...] | None:
        # One map of a stack may rightly be empty, and so may one window of a mosaic.
        return None if self.maps else ("bounds", "like")

    def _describe(self) -> str:
        return "The mask leaves no node. Check its units and its CRS, and the bounds."


class EmptyRegions(Finding):
    """Some regions have nothing to add up."""

    regions: tuple[str, ...]

    def _describe(self) -> str:
        return (
            f"These regions have no total: {listed(self.regions)}. They are no polygons, or lie "
            "outside the bounds or the mask."
        )


class RegionsBeyondData(Finding):
    """Every region reaches far from the data, which cover next to nothing of it."""

    data_bounds: tuple[tuple[float, float], ...]

    _answers = ()

    def _describe(self) -> str:
        shown = ",".join(f"{bound:.12g}" for pair in self.data_bounds for bound in pair)
        return (
            f"The data ({shown}) cover next to nothing of any region. Check the regions' CRS, and "
            "that ``bounds`` is X0,X1,Y0,Y1."
        )


class NoContours(Finding):
    """The surface reaches none of the levels."""

    def _describe(self) -> str:
        return "The surface reaches none of the ``levels`` within the grid."


class BlankMaps(Finding):
    """Some maps of a stack could not be fitted."""

    titles: tuple[str, ...]
    # One for each title.
    reasons: tuple[str, ...]

    def _describe(self) -> str:
        reasons = list(dict.fromkeys(self.reasons))[:_MOST_REASONS]
        if len(reasons) > 1:
            reasons = [f"For {self.titles[self.reasons.index(each)]}: {each}" for each in reasons]
        return f"Left blank: {listed(self.titles)}. {' '.join(reasons)}"


class CRSNotStored(Finding):
    """GeoTIFF cannot hold the grid's CRS."""

    crs: str

    def _describe(self) -> str:
        return (
            f"GeoTIFF cannot hold the CRS {self.crs}, so a GIS would misplace this file. Write .nc "
            "or .zarr, or convert the points with ``to_crs``."
        )
