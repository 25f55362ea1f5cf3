"""A party's books in SQLite. They are whole and up to date, or they do not open.

records.py  the rows, and the checksums that show damage
commits.py  a count beside the store, which shows that its latest commits are gone
reader.py   reading without locking or changing anything
writer.py   the party's own connection
locks.py    keeping a second process out
"""

from commonwatt.agents.store.reader import reading
from commonwatt.agents.store.records import StoreError
from commonwatt.agents.store.writer import Store

__all__ = ["Store", "StoreError", "reading"]
