"""Run the examples of docs/constraints.md, and draw its pictures beside it."""

import re
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LightSource, Normalize
from matplotlib.figure import Figure

import rbfdask
from rbfdask._base.events import Iteration, listening

DOCS = Path(__file__).parents[1] / "docs"
GRID = rbfdask.Grid([(-1, 1), (-1, 1)], spacing=0.008)


def new_figure() -> Figure:
    return Figure((5.6, 2.9), dpi=90, layout="constrained")


def draw_pair(name: str, model: rbfdask.Model, points: np.ndarray, values: np.ndarray) -> None:
    models = {"Plain": rbfdask.fit(points, values), f"With {name}": model}
    figure, grids = new_figure(), [each.grid(GRID)["values"].values for each in models.values()]
    for plot, title, heights in zip(figure.subplots(1, 2), models, grids, strict=True):
        colours = colormaps["viridis"](Normalize(grids[1].min(), grids[1].max())(heights))
        shaded = LightSource().shade_rgb(colours, heights, vert_exag=60, blend_mode="soft")
        plot.imshow(shaded, origin="lower", extent=(-1, 1, -1, 1))
        plot.plot(*points.T, "k.", markersize=1 if len(points) > 100 else 4)
        plot.set(title=title, xticks=[], yticks=[])
    figure.savefig(DOCS / f"{name}.png")


def draw_start(points: np.ndarray, values: np.ndarray, start: rbfdask.Model) -> None:
    plot = (figure := new_figure()).add_subplot(xlabel="Iteration", ylabel="Residual")
    for label, given in (("Afresh", None), ("From a start", start)):
        events: list[object] = []
        with listening(events.append):
            rbfdask.fit(points, values, solver="cg", start=given)
        steps = [(each.number, each.residual) for each in events if isinstance(each, Iteration)]
        plot.semilogy(*np.transpose(steps), "o-", label=label)
    plot.legend()
    figure.savefig(DOCS / "start.png")


def draw_contours(model: rbfdask.Model) -> None:
    plot = (figure := new_figure()).add_subplot(1, 2, 1, aspect=1, xticks=[], yticks=[])
    for level in np.arange(-0.9, 1, 0.2):
        for line in model.isosurface(GRID, level).lines:
            plot.plot(*line.T, color=colormaps["viridis"]((level + 1) / 2))
    around, through = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 300))
    ring = np.column_stack([np.cos(around), np.sin(around), 0 * around])
    normals = np.cos(through)[:, None] * ring + np.sin(through)[:, None] * np.array([0, 0, 1])
    torus = rbfdask.fit(ring + 0.4 * normals, 0 * around, gradients=(ring + 0.4 * normals, normals))
    mesh = torus.isosurface(rbfdask.Grid([(-1.5, 1.5)] * 3, 0.06))
    plot = figure.add_subplot(1, 2, 2, projection="3d")
    plot.plot_trisurf(*mesh.vertices.T, triangles=mesh.faces, antialiased=False)
    plot.set_box_aspect((7, 7, 2), zoom=1.35)
    plot.set_axis_off()
    figure.savefig(DOCS / "contours.png")


if __name__ == "__main__":
    made: dict = {}
    for code in re.findall(r"```python\n(.*?)```", (DOCS / "constraints.md").read_text(), re.S):
        exec(code, made)
    points, wells, x, y = (made[name] for name in ("points", "wells", "x", "y"))
    draw_pair("faults", made["faulted"], points, y + made["throw"])
    draw_pair("breaklines", made["valley"], points, np.abs(x - y / 2))
    draw_pair("gradients", made["sloped"], wells, np.sin(3 * wells[:, 0]))
    draw_pair("inequalities", made["floored"], wells, wells[:, 0])
    draw_start(points, x * y, made["yesterday"])
    draw_contours(made["today"])
