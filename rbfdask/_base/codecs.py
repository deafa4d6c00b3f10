"""A guard for zarr arrays that others made."""

from typing import Any

from rbfdask._base.errors import InputError


def refuse_pickles(array: Any, source: object) -> None:
    """An array's metadata names its codecs, and decoding a pickle would run code."""
    described = array.metadata.to_dict()
    codecs = [described.get(key) for key in ("codecs", "filters", "compressor")]
    if "pickle" in repr(codecs).lower():
        raise InputError(f"{source} holds pickled data, which is never read. Store plain numbers.")
