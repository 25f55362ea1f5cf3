"""An import path that released examples use."""

from commonwatt.hosting.event_loop import run_loop

__all__ = ["run_loop"]
