"""The files of one run: checking their names before the work, and putting them in place after."""

import itertools
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from rbfdask._base.errors import InputError, PartlyWrittenError, RBFDaskError, marked_text
from rbfdask._base.locations import Location, PathLike, locate
from rbfdask._base.options import given_in, options_of, paths_in
from rbfdask._base.report import Report
from rbfdask._base.stopping import stoppable
from rbfdask._figures.pictures import PICTURE_SUFFIXES
from rbfdask._io.opening import find_files
from rbfdask._io.writing.grids import EXPORTED, TABLES
from rbfdask._io.writing.meshes import CONTOUR_SUFFIXES
from rbfdask._io.writing.tables import WRITERS
from rbfdask._mapping.options import (
    ContourOptions,
    EvaluateOptions,
    MapOptions,
    ModelOptions,
    OutputOptions,
    TotalOptions,
)
from rbfdask._model.storing import staged_copy
from rbfdask._model.surface import Surface
from rbfdask._store import outputs
from rbfdask._store.model_layout import write_models
from rbfdask._store.runs import Run, keeping_work, running

_CONTOURS = [suffix for own in CONTOUR_SUFFIXES.values() for suffix in own]
_SIDE_SUFFIXES: dict[str, Collection[str]] = {
    "plot": PICTURE_SUFFIXES,
    "outliers": (".csv", ".parquet"),
    "offsets": (".csv", ".parquet"),
    "report": (".html", ".htm"),
    "contours": _CONTOURS,
    "model": (".zarr",),
}


class Delivery:
    """An output and the files beside it. Their names are checked on construction.

    Nothing takes its place until ``publish``, and the output goes first.
    """

    def __init__(
        self, inputs: Sequence[Any], output: PathLike | None, options: OutputOptions
    ) -> None:
        check_suffixes(output, options)
        self.output = None if output is None else locate(output)
        self._run: Run | None = None
        self._overwrite, self._files = options.overwrite, dict[Location, bytes]()
        model = options.model if isinstance(options, MapOptions) else None
        self._model = locate(model) if model else None
        self._model_run: Run | None = None
        self._staged_model: Location | None = None
        self._check_places(inputs, options)

    @property
    def suffix(self) -> str:
        return self.output.suffix if self.output else ""

    @contextmanager
    def claimed(self) -> Iterator[Run | None]:
        """Hold the sole right to write the output, and any model beside it. Yield its run."""
        with ExitStack() as held:
            if self._model:
                self._model_run = held.enter_context(running(self._model, self._overwrite))
            if self.output:
                is_store = self.suffix == ".zarr"
                self._run = held.enter_context(running(self.output, self._overwrite, is_store))
            yield self._run

    def add_file(self, path: str, content: bytes) -> None:
        self._files[locate(path)] = content

    def add_models(self, models: Surface | Mapping[str, Surface]) -> None:
        """Copy the model, or that of each map, as publishing the output removes the checkpoints."""
        assert self._model_run
        if isinstance(models, Surface):
            self._staged_model = staged_copy(models, self._model_run)
            return
        self._staged_model = self._model_run.begin(None).folder / "models"
        parts = {title: (each.record, each.centres) for title, each in models.items()}
        write_models(parts, self._staged_model)

    def publish(self, staged: Location | None, report: Report) -> None:
        with keeping_work():
            for file in self._files:
                outputs.check_file(file, self._overwrite)
            if self._model:
                outputs.check_output(self._model, self._overwrite)
        if self._run and staged:
            self._run.publish(staged, report)
        failures = []
        try:
            if self._model_run and self._staged_model:
                with stoppable(lambda: None):  # With the output in place, it is too late to stop.
                    self._model_run.publish(self._staged_model, report)
        except (RBFDaskError, OSError) as error:
            failures.append(f"{self._model} could not be written: {marked_text(error)}")
        for file, content in self._files.items():
            try:
                outputs.write_file(file, content, self._overwrite)
            except RBFDaskError as error:
                failures.append(marked_text(error))
        if failures:
            whole = f"{self.output} is written whole, but " if self.output else ""
            raise PartlyWrittenError(whole + " ".join(failures))

    def _check_places(self, inputs: Sequence[Any], options: OutputOptions) -> None:
        if isinstance(options, ModelOptions) and isinstance(options.start, str):
            # Yesterday's model stays until today's is whole, so a model may replace its own start.
            model = self._model if isinstance(options, MapOptions) else self.output
            options = replace(options, start=None) if locate(options.start) == model else options
        given, declared = given_in(options), options_of(options)
        beside = [
            locate(given[k]) for k in given if k in declared and declared[k].path == "written"
        ]
        read = find_files([*inputs, *paths_in(options, "read")])
        written = [*filter(None, [self.output]), *beside]
        for source, target in itertools.product(read, written):
            if isinstance(source, Location) and outputs.overlap(source, target):
                raise InputError(
                    f"Writing {target} would change the input {source}. Choose another name."
                )
        for target in written:
            is_store = target in (self.output, self._model)
            (outputs.check_output if is_store else outputs.check_file)(target, self._overwrite)
        for first, second in itertools.combinations(written, 2):
            if outputs.overlap(first, second):
                other = "the output" if first == self.output else first
                raise InputError(
                    f"{second} would be within {other}, or replace it. Put it elsewhere."
                )


def check_suffixes(output: PathLike | None, options: OutputOptions) -> None:
    suffixes: Collection[str] = [".zarr", *EXPORTED]
    if isinstance(options, ContourOptions):
        suffixes = _CONTOURS
    elif isinstance(options, TotalOptions):
        suffixes = TABLES
    elif isinstance(options, EvaluateOptions):
        suffixes = WRITERS if options.at else suffixes
    elif not isinstance(options, MapOptions):
        suffixes = [".zarr"]
    if output is not None and PurePath(os.fspath(output)).suffix.lower() not in suffixes:
        raise InputError(
            f"The output's suffix picks its format, and here it must be {' or '.join(suffixes)}. "
            f"Rename {output}."
        )
    written = paths_in(options, "written")
    for key, suffixes in _SIDE_SUFFIXES.items():
        name = getattr(options, key, None)
        if name in written and PurePath(name).suffix.lower() not in suffixes:
            raise InputError(f"``{key}`` must end in {' or '.join(suffixes)}. Rename {name}.")
