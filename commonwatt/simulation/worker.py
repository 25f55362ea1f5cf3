"""A process that runs some of a market's RUs. It ends when its parent does, however the parent ends."""

import asyncio
import json
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from commonwatt.agents.address import Address
from commonwatt.agents.folder import FolderError
from commonwatt.agents.party import open_agent
from commonwatt.agents.store import StoreError
from commonwatt.errors import InputError, RunError
from commonwatt.simulation import crew


async def supervise(folders: Sequence[Path], addresses: Sequence[Address]) -> None:
    """Run these parties in a new process, and fail if it does."""
    job = {"folders": list(map(str, folders)), "addresses": list(map(asdict, addresses))}
    command = [sys.executable, "-P", "-m", "commonwatt.simulation.worker"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, bufsize=0, start_new_session=True) as process:
        assert process.stdin and process.stdout
        try:
            await asyncio.to_thread(process.stdin.write, json.dumps(job).encode() + b"\n")
            while process.poll() is None:
                await asyncio.sleep(0.05)
        except BrokenPipeError:
            process.wait()
        finally:
            process.kill()
        if process.returncode:
            said = process.stdout.read().decode(errors="replace").strip()
            raise RunError(said or f"a worker process ended with status {process.returncode}")


def _leave_with_parent() -> None:
    while os.read(0, 1):
        pass
    os._exit(1)  # Every step is committed, so there is nothing to tidy.


async def _work(folders: list[str], addresses: list[Address]) -> None:
    crew.make_room(len(folders))
    tasks = crew.start([open_agent(Path(folder)) for folder in folders], addresses)
    try:
        await asyncio.gather(*tasks)
    finally:
        await crew.stop(tasks)


def main() -> int:
    job = json.loads(sys.stdin.buffer.readline())
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    logging.basicConfig(format="%(message)s")
    try:
        crew.run_loop(_work(job["folders"], [Address(**address) for address in job["addresses"]]))
    except (RunError, InputError, FolderError, StoreError) as error:
        sys.stdout.buffer.write(str(error)[:2000].encode())
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
