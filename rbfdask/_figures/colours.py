"""How values become colours: as quantities, as angles or as classes."""

import difflib
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rbfdask._base.arrays import Booleans, Floats
from rbfdask._base.errors import InputError
from rbfdask._figures.options import PictureOptions

# A colour map of up to this many colours is a palette, whose colours are taken in turn.
_LONGEST_PALETTE = 20


class Scale(NamedTuple):
    colormap: Any
    low: float
    high: float
    # Which ends of the colour bar have values beyond them, in matplotlib's words.
    extend: str = "neither"
    is_cyclic: bool = False
    # The codes and the names of the classes, in the order of the codes.
    classes: dict[float, str] | None = None

    def positions(self, sheet: Floats) -> Floats:
        """Return the values' places on the scale: for a class its rank, or NaN if it has none."""
        if self.classes is None:
            return sheet
        codes = np.array(list(self.classes))
        ranks = np.searchsorted(codes, sheet).clip(max=len(codes) - 1)
        return np.where(codes[ranks] == sheet, ranks, np.nan)

    def is_dark(self, positions: Floats) -> Booleans:
        """Tell where a white mark shows better than a black one. A blank is as light as paper."""
        colours = self.colormap((positions - self.low) / (self.high - self.low))
        return (colours[:, :3] @ [0.3, 0.59, 0.11] < 0.33) & ~np.isnan(positions)


def colormap_named(name: str) -> Any:
    from matplotlib import colormaps

    if name in colormaps:
        return colormaps[name]
    known = {each.casefold(): each for each in colormaps}
    nearest = difflib.get_close_matches(name.casefold(), known, n=1)
    hint = f"Did you mean {known[nearest[0]]!r}?" if nearest else "Try viridis, magma or RdBu_r."
    raise InputError(f"``colormap`` must name a colour map of matplotlib's, not {name!r}. {hint}")


def scale_of(sheets: Floats, attributes: Mapping[str, Any], options: PictureOptions) -> Scale:
    """Choose one scale for all the sheets of a variable with these attributes."""
    if classes := _classes_in(attributes):
        palette = _palette(options.colormap, len(classes))
        return Scale(palette, -0.5, len(classes) - 0.5, classes=classes)
    known = sheets[np.isfinite(sheets)]
    is_cyclic = attributes.get("rbfdask_transform") == "angles"
    if is_cyclic:
        usual = (-180.0, 180.0) if (known < 0).any() else (0.0, 360.0)
    else:
        usual = _usual_range(known)
    low, high = _asked_range(usual, *(options.color_range or (None, None)))
    extend = ["neither", "max", "min", "both"][2 * (known < low).any() + (known > high).any()]
    colormap = colormap_named(options.colormap or ("twilight" if is_cyclic else "viridis"))
    return Scale(colormap, low, high, extend, is_cyclic)


def _usual_range(known: Floats) -> tuple[float, float]:
    """Leave out the extremes, so that a few spikes do not take all the colours."""
    if not len(known):
        return 0.0, 1.0
    low, high = np.percentile(known, [0.5, 99.5] if len(known) > 1000 else [0, 100]).tolist()
    margin = (abs(low) or 1.0) * 1e-6 * (high - low <= 1e-9 * abs(low))
    return low - margin, high + margin


def _asked_range(
    usual: tuple[float, float], low: float | None, high: float | None
) -> tuple[float, float]:
    """Fill in the open ends. The one end that is given may lie beyond all the values."""
    width = usual[1] - usual[0]
    if low is None:
        low = usual[0] if high is None or usual[0] < high else high - width
    if high is None:
        high = usual[1] if low < usual[1] else low + width
    return low, high


def _classes_in(attributes: Mapping[str, Any]) -> dict[float, str]:
    """Read CF's flags. Codes stand for themselves unless each has a name."""
    codes = attributes.get("flag_values", ())
    if isinstance(codes, str):  # a GeoTIFF's tags are text
        codes = [float(code) for code in re.findall(r"-?\d+\.?\d*", codes)]
    codes = np.ravel(codes)
    if codes.dtype.kind not in "fiu":
        return {}
    names = [name.replace("_", " ") for name in str(attributes.get("flag_meanings", "")).split()]
    if len(names) != len(codes):
        names = [f"{code:.15g}" for code in codes]
    return dict(sorted(zip(codes.tolist(), names, strict=True)))


def _palette(name: str | None, count: int) -> Any:
    from matplotlib.colors import ListedColormap

    usual = "tab10" if count <= 10 else "tab20" if count <= _LONGEST_PALETTE else "turbo"
    source = colormap_named(name or usual)
    is_palette = count <= source.N <= _LONGEST_PALETTE
    return ListedColormap(source(np.arange(count) if is_palette else np.linspace(0, 1, count)))
