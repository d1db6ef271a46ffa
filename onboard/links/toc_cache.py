"""cflib's cache of parameter and log tables, cut down to the entries that a flight needs.

cflib reads the value of every parameter in its table before it writes one, which is a thousand packets a vehicle.
"""

import threading
from collections.abc import Collection
from typing import Any

from cflib.crazyflie.toccache import TocCache as CflibTocCache

from onboard.host.folders import state_folder

Table = dict[str, dict[str, Any]]  # by group, then by name


class TocCache:
    """A node's whole tables, by their checksums."""

    def __init__(self) -> None:
        self.lock = threading.Lock()  # one vehicle reads a new table, and the others then find it here
        self._tables: dict[int, Table] = {}

    @staticmethod
    def _disk() -> Any:
        return CflibTocCache(rw_cache=str(state_folder("tables")))  # private: cflib passes these files to eval

    def get(self, checksum: int) -> Table | None:
        if checksum not in self._tables and (table := self._disk().fetch(checksum)):
            self._tables[checksum] = table
        return self._tables.get(checksum)

    def put(self, checksum: int, table: Table) -> None:
        self._disk().insert(checksum, table)
        self._tables[checksum] = {group: dict(entries) for group, entries in table.items()}


class Excerpt:
    """In the place of cflib's TocCache."""

    def __init__(self, shelf: TocCache, names: Collection[str]) -> None:
        self._shelf, self._names = shelf, names

    def fetch(self, checksum: int) -> Table | None:
        table = self._shelf.get(checksum)
        return table and self._cut(table)

    def insert(self, checksum: int, table: Table) -> None:
        self._shelf.put(checksum, table)
        kept = self._cut(table)
        table.clear()
        table.update(kept)

    def _cut(self, table: Table) -> Table:
        kept: Table = {}
        for group, _, name in (whole.partition(".") for whole in self._names):
            if entry := table.get(group, {}).get(name):
                entry.extended = False  # or cflib would ask whether it can be stored
                kept.setdefault(group, {})[name] = entry
        return kept
