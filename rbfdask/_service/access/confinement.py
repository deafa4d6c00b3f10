"""Keeping every path of a job under the root, and every URL under an allowed prefix."""

import glob
import itertools
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from rbfdask._base.errors import InputError
from rbfdask._base.locations import locate, matching
from rbfdask._base.options import with_paths
from rbfdask._jobs.description import (
    MOST_INPUTS,
    AnyJob,
    EvaluateJob,
    outputs_of,
    sources_of,
)
from rbfdask._service.refusals import ForbiddenError
from rbfdask._service.settings import STATE_FOLDER
from rbfdask._store.outputs import working_folders

# fsspec chains stores with "::", and a client may decode or cut a URL at the others.
_UNSAFE_IN_URL = re.compile(r"::|[%\\#@\s]|(^|/)\.\.?(/|$)|://.*//")


def is_plain_url(url: str) -> bool:
    return not _UNSAFE_IN_URL.search(url)


class Confinement:
    def __init__(self, root: Path, allowed_urls: tuple[str, ...]) -> None:
        self.root = Path(os.path.realpath(root))
        self._prefixes = tuple(prefix.rstrip("/") + "/" for prefix in allowed_urls)
        for prefix in self._prefixes:
            scheme, _, rest = prefix.partition("://")
            if scheme in ("file", "local") or not rest.strip("/") or glob.has_magic(prefix):
                raise InputError(f"An allowed URL must be like s3://bucket/folder, not {prefix!r}.")

    def address(self, name: str) -> str:
        """The real path, or the URL. It looks at this name alone, and so is quick."""
        if "://" in name or "::" in name:
            if not is_plain_url(name) or not name.startswith(self._prefixes):
                allowed = ", ".join(self._prefixes) or "none is (--allow-url)"
                raise ForbiddenError(f"{name} is not plainly under an allowed URL: {allowed}.")
            return name.rstrip("/")
        if glob.has_magic(name) and ".." in PurePosixPath(name).parts:
            raise self._outside(name)
        return locate(self._inside(self.root / name, name)).address

    def check(self, job: AnyJob) -> None:
        for name in (*sources_of(job), *outputs_of(job)):
            self.address(name)

    def expand(self, inputs: list[str]) -> list[str]:
        """Replace the names' wildcards by what they match now."""
        found = [match for name in inputs for match in self._matches(name)]
        if len(found) > MOST_INPUTS:
            raise InputError(f"A job reads at most {MOST_INPUTS:,} files. Split it.")
        return found

    def resolve(self, job: AnyJob) -> AnyJob:
        """Replace a job's names by addresses, once all that is within them has been checked."""
        patterns = [job.at] if isinstance(job, EvaluateJob) and job.at else []
        for match in self.expand(patterns):
            self.source(match)

        def read(name: str) -> str:
            return self.whole(name) if name in patterns else self.source(name)

        return with_paths(job, read, self.output)

    def output(self, name: str) -> str:
        for folder in working_folders(locate(address := self.whole(name))):
            if "://" not in folder.address:
                self._check_contents(self._inside(Path(folder.address), name), name)
        return address

    def source(self, name: str) -> str:
        """Something to read, which must exist so that its name is not taken for a pattern again."""
        with _plain_os_errors(name):
            if not locate(address := self.whole(name)).exists():
                raise InputError(
                    f"{name} does not exist. Paths are relative to the service's root."
                )
        return address

    def whole(self, name: str) -> str:
        address = self.address(name)
        if "://" not in address:
            self._check_contents(address, name)
        return address

    def without_root(self, text: str) -> str:
        """Remove the root from a message, and make it valid Unicode, which a name need not be."""
        return text.replace(f"{self.root}{os.sep}", "").encode(errors="replace").decode()

    def _matches(self, name: str) -> list[str]:
        address = self.address(name)
        with _plain_os_errors(name):
            if not glob.has_magic(name) or locate(address).exists():
                return [name]
            if "://" in address:
                found = locate(address).matches()
            else:
                found = list(itertools.islice(matching(name, self.root), MOST_INPUTS + 1))
                for match in found:  # under the pattern's name, as a match's own is not for them
                    self._inside(self.root / match, name)
        if not found:
            raise InputError(f"No file matches {name}. Paths are relative to the service's root.")
        return sorted(found)

    def _check_contents(self, folder: str, name: str) -> None:
        """A store's readers open its files by themselves, so none may be a link out."""
        pending, seen = [folder], {folder}
        while pending:
            for parent, folders, files in os.walk(pending.pop()):
                for link in filter(
                    os.path.islink, (Path(parent, each) for each in folders + files)
                ):
                    if (target := self._inside(link, name)) not in seen:
                        seen.add(target)
                        pending.append(target)

    def _inside(self, path: Path, name: str) -> str:
        with _plain_os_errors(name):
            real = Path(os.path.realpath(path))
        parts = real.relative_to(self.root).parts if real.is_relative_to(self.root) else ()
        if not parts or parts[0].casefold() == STATE_FOLDER:
            raise self._outside(name)
        return str(real)

    @staticmethod
    def _outside(name: str) -> ForbiddenError:
        return ForbiddenError(
            f"{name} leads out of the service's root, or into its own files. Give a path within "
            "the root that has no link to elsewhere."
        )


@contextmanager
def _plain_os_errors(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or "it has characters that no path can"
        raise InputError(f"{name[:200]!r} cannot be used as a path: {reason}.") from None
