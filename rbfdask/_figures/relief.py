"""Hill shading, and which variables get it unasked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.crs import vertical_unit
from rbfdask._base.units import metres_in
from rbfdask._io.columns.names import is_height, plain_name, unit_of, words_of
from rbfdask._model.grid.options import LAYER_NAMES

_DEPTH_WORDS = {"depth", "tiefe", "profondeur", "bathymetry"}
# These mean a height by themselves. Others, such as z and level, may mean anything.
_SURE_WORDS = {"height", "elevation", "elev", "altitude", "dem", "dtm", "dsm"} | _DEPTH_WORDS
# A name with one of these is of something that was derived from heights.
_DERIVED_WORDS = {*LAYER_NAMES, "above"} - {"lower", "upper"}
# The surface is stretched until its rms slope is this, whatever its units are.
_RMS_SLOPE = 0.55
# The opacity of the brightest light, and of the deepest shadow.
_LIGHT = 0.25
_SHADOW = 0.45


def holds_heights(name: str, attributes: Mapping[str, Any], crs: str | None) -> bool:
    """Judge by a variable's name, and by its unit or the CRS where the name leaves a doubt."""
    words, unit = set(words_of(name)), attributes.get("units") or unit_of(name)
    if words & _DERIVED_WORDS or (unit and not metres_in(unit)):
        return False
    if name == "values":
        return vertical_unit(crs) is not None
    if not is_height(name.replace("bathymetry", "depth")):
        return False
    is_one_word = len(words_of(plain_name(name))) == 1
    return bool(words & _SURE_WORDS or unit or (crs and is_one_word))


def is_depth(name: str) -> bool:
    return bool(set(words_of(name)) & _DEPTH_WORDS)


def shadows(heights: Floats, pixel_shape: float) -> Floats:
    """Light a sheet from the north-west. Return white and black to lay over it, as RGBA.

    The sheet's first row is its southernmost, and ``pixel_shape`` is a pixel's height over width.
    """
    from matplotlib.colors import LightSource
    from scipy.ndimage import distance_transform_edt

    overlay, is_blank = np.zeros((*heights.shape, 4)), np.isnan(heights)
    if min(heights.shape) < 2 or is_blank.all():
        return overlay
    # LightSource takes no gaps, and any one value in them would make a cliff at their edge.
    nearest = distance_transform_edt(is_blank, return_distances=False, return_indices=True)
    filled = heights[tuple(nearest)]
    slopes = np.array(np.gradient(filled, pixel_shape, 1))[:, ~is_blank]
    rms = np.sqrt((slopes**2).sum(axis=0).mean())
    # LightSource stretches the contrast, and would show a plane's rounding errors as relief.
    if slopes.std(axis=1).max() <= 0.01 * rms or np.ptp(filled) <= 1e-6 * np.abs(filled).max():
        return overlay
    light = LightSource(315, 45).hillshade(filled, _RMS_SLOPE / rms, dy=-pixel_shape)
    light -= np.median(light[~is_blank])
    overlay[..., :3] = (light > 0)[..., None]
    overlay[..., 3] = np.tanh(2.5 * np.abs(light)) * np.where(light > 0, _LIGHT, _SHADOW)
    overlay[is_blank] = 0
    return overlay
