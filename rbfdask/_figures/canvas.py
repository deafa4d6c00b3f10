"""A figure that needs no pyplot. Import this module only to draw, as matplotlib loads slowly."""

import io

from matplotlib.figure import Figure


class Picture(Figure):
    """A matplotlib figure that shows itself in a notebook, whether or not pyplot was imported."""

    def as_bytes(self, suffix: str = ".png", dpi: float | None = None) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format=suffix[1:], dpi=dpi or "figure", bbox_inches="tight")
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.as_bytes(dpi=90)
