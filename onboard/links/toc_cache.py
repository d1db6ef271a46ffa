"""A cache of the firmware's tables of contents (TOCs), which list its parameters and its log variables.

cflib reads the value of every parameter in its table before it writes one, and that takes a thousand packets for each
vehicle. So we keep the whole tables, and show cflib only the entries that a flight needs.
"""

import threading
from collections.abc import Collection
from typing import Any

from cflib.crazyflie.toccache import TocCache as CflibTocCache

from onboard.host.folders import state_folder
from onboard.links.errors import ErrorCollector

Toc = dict[str, dict[str, Any]]  # cflib's entries by group, and then by name


class TocCache:
    """The whole tables that a node knows, by their checksums. They are kept in memory and on disk."""

    def __init__(self) -> None:
        self.lock = threading.Lock()  # One vehicle reads a new table while it holds this, and the others then find it.
        self._tables: dict[int, Toc] = {}

    @staticmethod
    def _disk() -> Any:
        # The folder must be private to the user, because cflib passes what is in these files to eval.
        return CflibTocCache(rw_cache=str(state_folder("tables")))

    def get(self, checksum: int) -> Toc | None:
        if checksum not in self._tables and (table := self._disk().fetch(checksum)):
            self._tables[checksum] = table
        return self._tables.get(checksum)

    def put(self, checksum: int, table: Toc) -> None:
        self._disk().insert(checksum, table)
        self._tables[checksum] = {group: dict(entries) for group, entries in table.items()}


class FilteredTocCache:
    """What cflib gets in place of its own cache. cflib's thread calls `fetch` and `insert`."""

    def __init__(self, cache: TocCache, names: Collection[str], errors: ErrorCollector) -> None:
        self._cache, self._names = cache, names
        self.fetch, self.insert = errors.guard(self._fetch), errors.guard(self._insert)

    def _fetch(self, checksum: int) -> Toc | None:
        table = self._cache.get(checksum)
        return table and self._filtered(table)

    def _insert(self, checksum: int, table: Toc) -> None:
        """Keep the table that cflib has just read, and remove from cflib's own copy what is not needed."""
        self._cache.put(checksum, table)
        kept = self._filtered(table)
        table.clear()
        table.update(kept)

    def _filtered(self, table: Toc) -> Toc:
        kept: Toc = {}
        for group, _, name in (full_name.partition(".") for full_name in self._names):
            if entry := table.get(group, {}).get(name):
                entry.extended = False  # Otherwise cflib would ask the vehicle whether the parameter can be stored.
                kept.setdefault(group, {})[name] = entry
        return kept
