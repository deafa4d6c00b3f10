"""``submit --upload`` and ``--download``: which file goes where, and their progress."""

import fnmatch
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn, TransferSpeedColumn

from rbfdask._base.errors import InputError
from rbfdask._service.client import ServiceClient
from rbfdask._service.settings import OUTPUT_KEYS
from rbfdask._service.transfers import Watcher, checked_target, files_in


def send_inputs(
    client: ServiceClient, job: Any, uploads: Sequence[str], overwrite: bool, quiet: bool
) -> None:
    """A file goes to the path by which the job knows it, or else to its own name."""
    planned = []
    for given in uploads:
        file, _, path = (given, "", "") if Path(given).exists() else given.partition("=")
        files_in(Path(file))
        planned.append((file, path or _path_in(job, Path(file))))
    for file, path in planned:
        with _progress(f"Uploading {file}", quiet) as watcher:
            client.upload(file, path, overwrite=overwrite, progress=watcher)


def plan_downloads(job: Any, downloads: Sequence[str], overwrite: bool) -> dict[Path, str]:
    """The output for each local file. What would be refused is refused before the job is sent."""
    keys = [key for key in OUTPUT_KEYS if isinstance(job, dict) and isinstance(job.get(key), str)]
    outputs = {PurePosixPath(job[key]).name: job[key] for key in keys}
    wanted: dict[Path, str] = {}
    for given in downloads if outputs else ():
        file = Path(given)
        if given.endswith(("/", os.sep)) or (file.is_dir() and file.suffix != ".zarr"):
            wanted |= {file / name: path for name, path in outputs.items()}
            continue
        suffix = Path(file.name.removesuffix(".zip")).suffix.lower() or ".zarr"
        alike = [path for name, path in outputs.items() if name.lower().endswith(suffix)]
        if not alike:
            raise InputError(
                f"The job writes {', '.join(outputs)}, and nothing like {given}. Give --download "
                "a name with the same suffix, or a folder with a closing /."
            )
        wanted[file] = outputs.get(file.name, alike[0])
    return {checked_target(file, overwrite): path for file, path in wanted.items()}


def fetch_outputs(
    client: ServiceClient, wanted: dict[Path, str], overwrite: bool, quiet: bool
) -> None:
    for file, path in wanted.items():
        with _progress(f"Downloading {path}", quiet) as watcher:
            client.download(path, file, overwrite=overwrite, progress=watcher)


def _path_in(job: Any, file: Path) -> str:
    named = [PurePosixPath(text) for text in _texts(job) if "://" not in text]
    # One that ends as the file's path does comes before one that has only its name.
    for known in sorted(named, key=lambda known: not (known.parts and file.match(str(known)))):
        is_alike = known.name == file.name or fnmatch.fnmatchcase(file.name, known.name)
        if is_alike or (known.suffix and known.stem == file.stem):
            if not any(mark in str(known.parent) for mark in "*?["):
                return str(known.parent / file.name)
            if not file.is_absolute():
                return file.as_posix()
    return file.resolve().name


def _texts(document: Any) -> Iterator[str]:
    """All the text in a job's values, but for the names of its outputs."""
    if isinstance(document, dict):
        document = [value for key, value in document.items() if key not in OUTPUT_KEYS]
    if isinstance(document, list):
        for each in document:
            yield from _texts(each)
    elif isinstance(document, str):
        yield document


@contextmanager
def _progress(label: str, quiet: bool) -> Iterator[Watcher]:
    text = TextColumn("{task.description}", markup=False)
    columns = text, BarColumn(), DownloadColumn(), TransferSpeedColumn()
    with Progress(*columns, console=Console(stderr=True, quiet=quiet)) as bars:
        task = bars.add_task(label, total=None)
        yield lambda done, total: bars.update(task, completed=done, total=total)
