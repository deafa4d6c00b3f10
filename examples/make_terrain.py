"""Write terrain.csv: a million scattered heights of an invented 2400 m by 2400 m landscape.

Usage: python examples/make_terrain.py [OUTPUT.csv [POINTS]]
"""

import sys

import numpy as np

SIDE = 2400


def landscape(generator: np.random.Generator) -> np.ndarray:
    """Heights on a one-metre raster: white noise, filtered to the spectrum of rolling ground."""
    frequencies = np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE))
    spectrum = np.fft.rfft2(generator.standard_normal((SIDE, SIDE))) / (frequencies + 1 / SIDE) ** 2
    heights = np.fft.irfft2(spectrum)
    return 500 + 60 * (heights - heights.mean()) / heights.std()


def main(output: str = "terrain.csv", count: str = "1000000") -> None:
    generator = np.random.default_rng(0)
    heights = landscape(generator)
    y, x = np.divmod(generator.choice(SIDE * SIDE, int(count), replace=False), SIDE)
    table = np.column_stack([x, y, heights[y, x]])
    np.savetxt(output, table, fmt="%d,%d,%.2f", header="x,y,height", comments="")
    print(f"Wrote {len(table):,} points to {output}")


if __name__ == "__main__":
    main(*sys.argv[1:])
