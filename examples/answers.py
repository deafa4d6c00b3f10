"""Run the examples of the manual's short pages, such as that on totals, and draw their pictures."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import rbfdask

DOCS = Path(__file__).parents[1] / "docs"

Names = dict[str, Any]


def show(plot: Any, cells: Any, title: str, **colours: Any) -> Any:
    mesh = plot.pcolormesh(cells.x, cells.y, cells, **colours)
    plot.set(title=title, aspect="equal", xticks=[], yticks=[])
    return mesh


def totals(figure: Figure, names: Names) -> None:
    left, right = figure.subplots(1, 2)
    grid, parts = rbfdask.Grid([(-20, 20)] * 2, spacing=0.2), names["gain"].above
    before, after = (names[each].grid(grid)["values"] for each in ("before", "after"))
    figure.colorbar(show(left, after - before, "The gain (m)"))
    turns = np.linspace(0, 2 * np.pi, 100)
    left.plot(16 * np.cos(turns), 16 * np.sin(turns), "w")
    right.fill_between(
        list(parts), *np.transpose([p.interval() for p in parts.values()]), alpha=0.4
    )
    right.plot(list(parts), [part.value for part in parts.values()], ".-", linewidth=0.8)
    right.set(xlabel="Cut-off (m)", ylabel="Volume where the gain is above it (m³)")


def exceedance(figure: Figure, names: Names) -> None:
    left, right = figure.subplots(1, 2)
    figure.colorbar(show(left, names["chances"]["values"], "Lead"))
    above = names["chances"].values_above_100
    figure.colorbar(show(right, above, "The chance above 100", cmap="magma_r"))
    left.plot(names["x"], names["y"], "w.", markersize=3)


def realisations(figure: Figure, names: Names) -> None:
    drawn = names["surfaces"]["values"].compute()
    best = names["model"].grid(rbfdask.Grid([(0, 1000)] * 2, spacing=5))["values"]
    maps = {"The model": best, "Realisation 0": drawn[0], "Realisation 1": drawn[1]}
    for plot, (title, cells) in zip(figure.subplots(1, 3), maps.items(), strict=True):
        show(plot, cells, title, vmin=drawn.min(), vmax=drawn.max())


def blocks(figure: Figure, names: Names) -> None:
    at_points = names["model"].grid(names["cells"], ["std"]).values_std[1].compute()
    errors = {"std at a centre": at_points, "std of a block": names["blocks"].values_std[1]}
    plots = [figure.add_subplot(1, 3, number) for number in (1, 2)]
    for plot, (title, cells) in zip(plots, errors.items(), strict=True):
        mesh = show(plot, cells, title, vmin=0, vmax=at_points.max(), cmap="magma_r")
    figure.colorbar(mesh, ax=plots, location="bottom")
    shell, solid = names["shell"], figure.add_subplot(1, 3, 3, projection="3d")
    solid.plot_trisurf(
        *shell.vertices.T, triangles=shell.faces, color="goldenrod", antialiased=False
    )
    solid.set_title(f"A shell of {shell.volume:,.0f} m³", y=0.9)
    solid.set(aspect="equal", xticks=[], yticks=[], zticks=[])


def profiles(figure: Figure, names: Names) -> None:
    (left, right), table = figure.subplots(1, 2, width_ratios=[1, 2]), names["profile"]
    show(left, names["model"].grid(rbfdask.Grid([(0, 1000)] * 2, spacing=5))["values"], "The route")
    left.plot(*names["points"].T, "k.", table.x, table.y, "w", markersize=3)
    right.fill_between(table.distance, table.values_lower, table.values_upper, alpha=0.3)
    right.plot(table.distance, table["values"])
    right.set(xlabel="Distance", ylabel="Depth")


def without_and_with(figure: Figure, names: Names, values: str, nodes: Any, what: str) -> None:
    """Draw a plain fit beside the page's model. ``nodes`` are the grid's options."""
    maps = {"Without": rbfdask.fit(names["points"], names[values], "auto"), "With": names["model"]}
    colours = {"vmin": names[values].min(), "vmax": names[values].max()}
    for plot, (title, model) in zip(figure.subplots(1, 2), maps.items(), strict=True):
        show(plot, model.grid(**nodes)["values"], f"{title} {what}", **colours)
        plot.plot(*names["points"].T, "k.", markersize=1)


def groups(figure: Figure, names: Names) -> None:
    nodes = {"grid": rbfdask.Grid([(0, 3000)] * 2, spacing=10)}
    without_and_with(figure, names, "readings", nodes, "offsets")


def shores(figure: Figure, names: Names) -> None:
    grid, mask = rbfdask.Grid([(0, 10), (0, 6)], spacing=0.02), rbfdask.Mask(polygon=names["water"])
    without_and_with(figure, names, "salinity", {"grid": grid, "mask": mask}, "the shore")


def channels(figure: Figure, names: Names) -> None:
    grid = rbfdask.Grid([(-1, 31), (-5.5, 5.5)], spacing=0.05)
    mask = rbfdask.Mask(polygon=names["line"].buffer(1, cap_style="flat"))
    without_and_with(figure, names, "bed", {"grid": grid, "mask": mask}, "the centre line")


def time(figure: Figure, names: Names) -> None:
    for plot, cells in zip(figure.subplots(1, 3), names["maps"].pm25[1:4], strict=True):
        show(plot, cells, str(cells.time.dt.strftime("%H:%M").item()), vmin=8, vmax=48)


def names_of(page: str) -> Names:
    names: Names = {}
    text = (DOCS / f"{page}.md").read_text(encoding="utf-8")
    for code in re.findall(r"^```python\n(.*?)^```", text, re.S | re.M):
        exec(code, names)
    return names


if __name__ == "__main__":
    for draw in (
        totals,
        exceedance,
        realisations,
        blocks,
        profiles,
        groups,
        time,
        shores,
        channels,
    ):
        figure = Figure((8, 3.2), dpi=85, layout="constrained")
        draw(figure, names_of(draw.__name__))
        figure.savefig(DOCS / f"{draw.__name__}.png")
