"""Whose each file is: theirs who uploaded it, or sent the job that wrote it.

What came by another way is nobody's, and only an admin may change it.
"""

import glob
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

from rbfdask._base.locations import Location, locate
from rbfdask._service.confinement import Confinement
from rbfdask._service.database import Database
from rbfdask._service.tokens import Caller

# These are read with the file of the same stem, and so are its owner's.
SIDECARS = {".prj", ".dbf", ".shx", ".cpg", ".tfw", ".tifw", ".wld", ".hdr"}
# "0" is the character after "/".
_AT_OR_BELOW = "path = ?1 OR (path > ?1 || '/' AND path < ?1 || '0')"


class Owners:
    """Paths are kept from the root on, so that it can be moved."""

    def __init__(self, database: Database, confinement: Confinement) -> None:
        self._database, self._confinement = database, confinement

    def owner_of(self, place: Location) -> str | None:
        """Of the file itself, or else of the store that it is in."""
        name = self._name(place)
        for each in (name, *map(str, PurePosixPath(name).parents)):
            if rows := self._database.read("SELECT owner FROM owners WHERE path = ?", [each]):
                return rows[0]["owner"]
        return None

    def check(self, caller: Caller, place: Location, replaces: bool) -> None:
        """Refuse to write into another's store, or to replace or delete what is another's."""
        if caller.is_admin:
            return
        name = self._name(place)
        for parent in () if "://" in name else PurePosixPath(name).parents:
            if parent.suffix.lower() == ".zarr":
                self._check_all(caller, locate(self._confinement.root / parent))
        if place.suffix in SIDECARS and "://" not in name:
            path = Path(place.address)
            for main in path.parent.glob(f"{glob.escape(path.stem)}.*"):
                if (
                    main.stem == path.stem
                    and main.is_file()
                    and main.suffix.lower() not in SIDECARS
                ):
                    self._check_all(caller, locate(main))
        if replaces:
            self._check_all(caller, place)

    def record(self, caller: Caller, places: Iterable[Location]) -> None:
        with self._database.writing() as sql:
            for place in places:
                self.forget(place)
                sql.execute("INSERT INTO owners VALUES (?, ?)", [self._name(place), caller.name])

    def forget(self, place: Location) -> None:
        with self._database.writing() as sql:
            sql.execute(f"DELETE FROM owners WHERE {_AT_OR_BELOW}", [self._name(place)])

    def _check_all(self, caller: Caller, place: Location) -> None:
        if not place.exists():
            return None
        name, owner = self._name(place), self.owner_of(place)
        if place.is_file():
            return caller.check_owns(owner, name)
        rows = self._database.read(f"SELECT path, owner FROM owners WHERE {_AT_OR_BELOW}", [name])
        owners = {row["path"]: row["owner"] for row in rows}
        for within in place.files():
            parts = PurePosixPath(within)
            above = (f"{name}/{each}" for each in (parts, *parts.parents[:-1]))
            caller.check_owns(next((owners[p] for p in above if p in owners), owner), name)
        return None

    def _name(self, place: Location) -> str:
        return self._confinement.without_root(place.address)
