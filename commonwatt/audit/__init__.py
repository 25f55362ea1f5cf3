"""What each party could learn from a run.

`evidence` turns the trace into each party's `View`. `inference` makes guesses from a view alone: it is given
no path, and imports nothing that reads a folder. Only then does `scoring` hold the guesses against the truth.
"""

from commonwatt.audit.report import audit

__all__ = ["audit"]
