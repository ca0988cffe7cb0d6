"""The compile cache's folder: checksummed files, of a bounded total size, for many processes."""

import contextlib
import hashlib
import logging
import multiprocessing
import os
import re
import stat
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from pymc_discrete_hmc.native.trust import UntrustedError, is_own, read_trusted, trusted_folder

MAX_BYTES = 512 * 2**20
_ABANDONED_AFTER_SECONDS = 24 * 3600
_CHECKSUM_BYTES = 32

# The folder may hold anything else too, which must never be deleted.
_OUR_NAMES = re.compile(r"dhmc-[0-9a-f]{32}\.bin(\.\w+\.partial)?")

_written_since_trim: dict[Path, int] = {}
_reported: set[Path] = set()


def cache_directory() -> Path:
    if chosen := os.environ.get("PYMC_DISCRETE_HMC_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "pymc_discrete_hmc"


def load(key: str) -> bytes | None:
    """What was saved under this digest, unless it is gone, damaged or not to be trusted."""
    with _costing_only_time():
        path = _path_of(key)
        content = read_trusted(path)
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum == _checksum(path, payload):
            with contextlib.suppress(OSError):  # a read-only cache
                os.utime(path)  # marks the use: many file systems keep no time of access
            return payload
    return None


def save(key: str, payload: bytes) -> None:
    with _costing_only_time():
        path = _path_of(key)
        _trim_when_due(path.parent, len(payload))  # first, since the disk may be full
        _write_atomically(path, _checksum(path, payload) + payload)


@contextlib.contextmanager
def _costing_only_time() -> Iterator[None]:
    try:
        yield
    except UntrustedError as error:
        _report(error)
    except (OSError, RuntimeError):  # the latter: there is no home folder
        pass


def _report(error: UntrustedError) -> None:
    """By the log: a warning may be set to raise, and this runs inside Numba's compiler."""
    # PyMC's workers get a step from their parent, which has said it already.
    is_chain = multiprocessing.current_process().name.startswith("worker_chain_")
    if is_chain or (folder := cache_directory()) in _reported:
        return
    _reported.add(folder)
    logging.getLogger("pymc").warning(
        f"pymc_discrete_hmc compiles again instead of using its cache in {folder}, because "
        f"{error}, and loading from a cache runs code. Make that path yours alone (`chown`, "
        "`chmod go-w`), or set PYMC_DISCRETE_HMC_CACHE to a folder that only you can change."
    )


def _path_of(key: str) -> Path:
    return trusted_folder(cache_directory()) / f"dhmc-{key}.bin"


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _write_atomically(path: Path, content: bytes) -> None:
    descriptor, temporary = tempfile.mkstemp(".partial", f"{path.name}.", path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _trim_when_due(folder: Path, size: int) -> None:
    """Listing a large folder is slow, so a process does so at its first write, and then seldom."""
    written = _written_since_trim.get(folder, MAX_BYTES) + size
    is_due = written > MAX_BYTES // 32
    _written_since_trim[folder] = 0 if is_due else written
    if is_due:
        trim(folder)


def trim(folder: Path) -> None:
    """It needs no lock: a reader keeps an open file, and compiles again if it finds none."""
    total = 0
    abandoned = time.time() - _ABANDONED_AFTER_SECONDS
    for last_use, size, path in sorted(_our_files(folder), reverse=True):
        if path.suffix == ".partial":
            is_unwanted = last_use < abandoned
        else:
            total += size
            is_unwanted = total > MAX_BYTES
        if is_unwanted:
            with contextlib.suppress(OSError):
                path.unlink()


def _our_files(folder: Path) -> Iterator[tuple[float, int, Path]]:
    for name in filter(_OUR_NAMES.fullmatch, os.listdir(folder)):
        with contextlib.suppress(OSError):  # another process has just removed it
            status = (folder / name).lstat()
            if stat.S_ISREG(status.st_mode) and is_own(status):
                yield status.st_mtime, status.st_size, folder / name
