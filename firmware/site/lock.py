"""One program at a time may drive a site's hardware."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from drivers.errors import FairsunError


@contextmanager
def claim_site(site_file: Path) -> Iterator[None]:
    """Hold the site until exit. The kernel lets go even after `kill -9`.

    The lock is on the site file itself, so that it needs no writable disk.
    """
    handle = os.open(site_file, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FairsunError(
                f"{site_file} is in use by another fairsun. Stop that one first"
                " (sudo systemctl stop fairsun)."
            ) from None
        yield
    finally:
        os.close(handle)
