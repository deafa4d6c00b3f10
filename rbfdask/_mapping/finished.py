"""The maps of a run, once each is fitted or left blank."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfdask._base.arrays import Floats
from rbfdask._base.report import Report
from rbfdask._figures.pictures import MOST_DOTS
from rbfdask._geometry.centres import HeldCentres, read_run
from rbfdask._mapping.held_rows import HeldRows
from rbfdask._mapping.outcomes import Outcome, joined_report
from rbfdask._mapping.provenance import provenance_of_map
from rbfdask._mapping.stack import Stack
from rbfdask._model.grid.lazy import dataset_of, lazy_variables
from rbfdask._model.grid.request import GridRequest, facts_of
from rbfdask._model.grid.writing import Slot
from rbfdask._model.layers import quantities_of
from rbfdask._model.model import Model
from rbfdask._model.surface import Surface
from rbfdask._store.grid_layout import GridLayout
from rbfdask.kernels._names import describe_kernel

if TYPE_CHECKING:
    import xarray

_LONGEST_ATTRIBUTE = 10_000


@dataclass(frozen=True)
class FinishedMaps:
    request: GridRequest
    # Its attributes say what the maps are, and how to make them again.
    layout: GridLayout
    report: Report
    # These are by the maps' titles.
    slots: dict[str, Slot]
    outcomes: dict[str, Outcome]
    # A sample of the data's places, for pictures.
    places: Floats

    @classmethod
    def of(
        cls,
        stack: Stack,
        request: GridRequest,
        layout: GridLayout,
        outcomes: Sequence[Outcome],
        seconds: float,
    ) -> "FinishedMaps":
        by_title = {each.title: own for each, own in zip(stack.maps, outcomes, strict=True)}
        report = joined_report(outcomes, [each.columns for each in stack.maps], seconds)
        first, settings = outcomes[0].surface, stack.survey.settings
        is_chosen = any(each.report.kernel for each in outcomes if each.report)
        facts: dict[str, Any] = {
            "kernel": "auto" if is_chosen else describe_kernel(settings.kernel),
            "degree": settings.degree,
            "points_used": report.points_used,
            "residual": report.residual,
        } | ({"validated_error": report.validated_error} if report.validated_error else {})
        if stack.is_single and first:
            facts = facts_of(first.record)
        if blank := "; ".join(title for title, each in by_title.items() if each.failure):
            facts["blank_maps"] = blank[:_LONGEST_ATTRIBUTE]
        facts |= provenance_of_map(stack.survey, request)
        if isinstance(stack.rows, HeldRows):
            sample = stack.rows.sample
            points = sample.points[sample.usable(stack.survey.source.columns)]
            places = points[:: len(points) // MOST_DOTS + 1].copy()
        else:
            assert first
            places = first.some_places(MOST_DOTS)
        slots = {each.title: stack.slot_of(each, layout) for each in stack.maps}
        layout = layout._replace(attributes=layout.attributes | facts)
        return cls(request, layout, report, slots, by_title, places)

    @property
    def is_one_unlabelled(self) -> bool:
        """Whether there is one map, with no axis of labels."""
        return len(self.slots) == 1 and not any(slot.label for slot in self.slots.values())

    @property
    def columns(self) -> int:
        """The count of value columns in all."""
        return sum({slot.variables: slot.columns for slot in self.slots.values()}.values())

    @property
    def chunks(self) -> dict[Slot, int]:
        return {self.slots[title]: each.chunks for title, each in self.outcomes.items()}

    @property
    def surfaces(self) -> dict[str, Surface]:
        return {title: each.surface for title, each in self.outcomes.items() if each.surface}

    @cached_property
    def models(self) -> dict[str, Model]:
        return {title: Model(each.record, each.centres) for title, each in self.surfaces.items()}

    def detached(self, keeps_models: bool) -> "FinishedMaps":
        """Load or drop the models, as a large one is read from checkpoints that are about to go."""

        def held(surface: Surface) -> Surface:
            if isinstance(centres := surface.centres, HeldCentres):
                return surface
            return Surface(surface.record, read_run(centres, range(centres.count)))

        outcomes = {
            title: each._replace(
                surface=held(each.surface) if keeps_models and each.surface else None
            )
            for title, each in self.outcomes.items()
        }
        return replace(self, outcomes=outcomes)

    def evaluated(self) -> "xarray.Dataset":
        """Return the grid as a dataset that evaluates the models as it is read."""
        import dask.array

        layout, quantities = self.layout, quantities_of(self.request.all_layers)
        planes: dict[str, list[Any]] = {name: [] for name in layout.variables}
        for title, slot in self.slots.items():
            own = layout.of_one_map(slot.variables, bool(slot.label))
            if model := self.models.get(title):
                task = model._as_task(quantities)
                request = replace(self.request, stream=layout.variables.index(slot.variables[0]))
                stacked = lazy_variables(model._surface, task, request, own)
            else:
                shape, chunks = (len(own.variables), *own.shape), (*own.stacked, *own.chunks)
                stacked = dask.array.full(shape, np.nan, dtype=own.dtype, chunks=chunks)
            for name, plane in zip(slot.variables, stacked, strict=True):
                planes[name].append(plane)
        arrays = {k: dask.array.stack(own) if slot.label else own[0] for k, own in planes.items()}
        return dataset_of(layout, arrays)
