"""``MapResult``: what ``make_map`` returns."""

from contextlib import suppress
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfdask._base.errors import InputError
from rbfdask._base.locations import LocalPath, Location
from rbfdask._base.options import checked, taking_options_of
from rbfdask._base.report import Report
from rbfdask._figures.notebook import map_as_html
from rbfdask._figures.options import PictureOptions
from rbfdask._figures.pictures import figure_of
from rbfdask._io.opening import open_raster
from rbfdask._io.raster import Raster
from rbfdask._io.writing.grids import GEOTIFF
from rbfdask._mapping.finished import FinishedMaps
from rbfdask._model.model import Model
from rbfdask._store.receipts import signature_of

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


class _ByTitle(dict[str, Model]):
    """Models by their maps' titles. A date or a number finds the title that spells it."""

    def __missing__(self, label: Any) -> Model:
        read: Any = np.datetime64 if isinstance(label, date | np.datetime64) else float
        for title, model in self.items():
            with suppress(TypeError, ValueError):
                if read(title) == read(label):
                    return model
        raise KeyError(label)


class MapResult:
    """A map, or a stack of maps on one grid, from ``rbfdask.make_map``.

    In a notebook it shows its picture and its main figures.

    Examples
    --------
    >>> import pandas as pd
    >>> import rbfdask
    >>> gauges = pd.DataFrame({"x": [0, 9, 0, 9] * 2, "y": [0, 0, 9, 9] * 2, "rain": range(8)})
    >>> gauges["date"] = pd.to_datetime(["2024-05-01"] * 4 + ["2024-05-02"] * 4)
    >>> result = rbfdask.make_map(gauges, by="date", plain=True, spacing=3)
    >>> result.dataset.rain.sizes
    Frozen({'date': 2, 'y': 4, 'x': 4})
    >>> result.model["2024-05-02"]([[9, 9]]).round(6)
    array([7.])
    """

    __module__ = "rbfdask"

    def __init__(
        self, maps: FinishedMaps, output: Location | None, picture: dict[str, Any]
    ) -> None:
        self._maps, self._output, self._picture = maps, output, picture
        self._signature = output and signature_of(output)

    @cached_property
    def dataset(self) -> "xarray.Dataset":
        """The grid, as a lazy ``xarray.Dataset``.

        It reads the output if that is zarr or a local NetCDF file, and is still as it was written.
        Otherwise it evaluates the model each time that it is read, so ``load`` it to keep it.
        """
        import xarray

        if (output := self._unchanged_output()) and output.suffix == ".zarr":
            return xarray.open_zarr(**output.for_zarr, decode_timedelta=False)
        if isinstance(output, LocalPath) and output.suffix == ".nc":
            return xarray.open_dataset(
                output.path, engine="h5netcdf", chunks={}, decode_timedelta=False
            )
        evaluated = self._with_models().evaluated()
        return xarray.decode_cf(evaluated, mask_and_scale=False, decode_timedelta=False)

    @property
    def model(self) -> Model | dict[str, Model]:
        """The ``Model``. For many maps, a dict of those that are not blank, by label or column."""
        models = self._with_models().models
        return next(iter(models.values())) if self._maps.is_one_unlabelled else _ByTitle(models)

    @property
    def report(self) -> Report:
        """The fit's ``Report``. For many maps the counts are totals, and the residual the worst."""
        return self._maps.report

    @taking_options_of(PictureOptions)
    def plot(self, **options: Any) -> "Figure":
        """Draw the map as a matplotlib figure. The options are the flags of ``rbfdask plot``."""
        # The map's own colours and isolines would not suit another variable.
        asked = checked(
            PictureOptions, options if "variable" in options else self._picture | options
        )
        return figure_of(self._raster(), asked, self._maps.places)

    def __repr__(self) -> str:
        layout, count = self._maps.layout, self.report.points_used
        sizes = ", ".join(f"{name}: {len(nodes)}" for name, nodes in layout.axes.items())
        names = ", ".join(layout.variables)
        return f"<rbfdask.MapResult: {names} on ({sizes}), from {count:,} points>"

    def _repr_html_(self) -> str:
        reports = {title: own.report for title, own in self._maps.outcomes.items() if own.report}
        asked = checked(PictureOptions, self._picture)
        return map_as_html(self._raster(), reports, asked, self._maps.places)

    def _unchanged_output(self) -> Location | None:
        output = self._output
        return output if output and signature_of(output) == self._signature else None

    def _raster(self) -> Raster:
        """Read the output if it holds the same grid, which a GeoTIFF does only for one map."""
        output = self._unchanged_output()
        is_enough = self._maps.is_one_unlabelled or not self._maps.surfaces
        return open_raster(
            output if output and output.suffix in GEOTIFF and is_enough else self.dataset
        )

    def _with_models(self) -> FinishedMaps:
        if not self._maps.surfaces:
            raise InputError("The model was not kept. Make the map without ``keep_model=False``.")
        return self._maps
