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
from rbfdask._service.settings import output_keys
from rbfdask._service.transfers import Watcher, checked_target, files_in


def send_inputs(
    client: ServiceClient, job: Any, uploads: Sequence[str], overwrite: bool, quiet: bool
) -> None:
    """Upload each file to the path that the job gives it, or else under its own name."""
    planned = []
    for given in uploads:
        file, _, path = (given, "", "") if Path(given).exists() else given.partition("=")
        files_in(Path(file))
        planned.append((file, path or _path_in(job, Path(file))))
    for file, path in planned:
        with _progress(f"Uploading {file}", quiet) as watcher:
            client.upload(file, path, overwrite=overwrite, progress=watcher)


def plan_downloads(job: Any, downloads: Sequence[str], overwrite: bool) -> dict[Path, str]:
    """Map each local file to the job's output that it will receive.

    A download that would be refused raises here, before the job is sent.
    """
    keys = output_keys(job) if isinstance(job, dict) else []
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
    # A path that matches the end of the file's path is preferred to one that matches only its name.
    for known in sorted(named, key=lambda known: not (known.parts and file.match(str(known)))):
        is_alike = known.name == file.name or fnmatch.fnmatchcase(file.name, known.name)
        if is_alike or (known.suffix and known.stem == file.stem):
            if not any(mark in str(known.parent) for mark in "*?["):
                return str(known.parent / file.name)
            if not file.is_absolute():
                return file.as_posix()
    return file.resolve().name


def _texts(document: Any) -> Iterator[str]:
    """Yield every string among a job's values, except the names of its outputs."""
    if isinstance(document, dict):
        written = output_keys(document)
        document = [value for key, value in document.items() if key not in written]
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
