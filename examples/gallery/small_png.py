"""Make a picture small enough for the manual. The maps do not need this."""

from PIL import Image


def shrink(path: str, width: int = 900) -> None:
    """Rewrite a PNG file at this width in pixels, with a palette in place of true colour."""
    with Image.open(path) as picture:
        smaller = picture.convert("RGB")
    smaller.thumbnail((width, width), Image.Resampling.LANCZOS)
    smaller.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(path, optimize=True)
