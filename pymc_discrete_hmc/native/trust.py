"""Whether only this user and root can have written a file. Loading a cached function runs code.

Windows has no owners or modes to read, so there everything passes.
"""

import contextlib
import functools
import os
import stat
from pathlib import Path

_MAX_LINKS = 40


class UntrustedError(Exception):
    """The message says which path is open to others, and how."""


def is_own(status: os.stat_result) -> bool:
    return not hasattr(os, "geteuid") or status.st_uid == os.geteuid()


def trusted_folder(path: Path) -> Path:
    """Make the folder if need be, and return its path without links.

    Each part is checked before the next is looked up, so no one else can change where it leads.
    """
    if not hasattr(os, "geteuid"):
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path
    folder = Path()
    parts = list(path.absolute().parts)
    links = 0
    while parts:
        entry = Path(os.path.normpath(folder / parts.pop(0)))
        status = _status_of_made(entry)
        _check_owner(entry, status)
        if stat.S_ISLNK(status.st_mode) and links < _MAX_LINKS:
            parts[:0] = entry.readlink().parts
            links = links + 1
            continue
        if not stat.S_ISDIR(status.st_mode):
            raise NotADirectoryError(entry)
        if not status.st_mode & stat.S_ISVTX:  # with it, as in /tmp, only owners replace entries
            _check_writers(entry, status)
        folder = entry
    _check_writers(folder, folder.lstat())
    return folder


def read_trusted(path: Path) -> bytes:
    """A file in a trusted folder. What is checked is the open file, which cannot be swapped."""
    careful = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)  # a pipe would hang
    with open(path, "rb", opener=lambda name, flags: os.open(name, flags | careful)) as file:
        status = os.fstat(file.fileno())
        if not stat.S_ISREG(status.st_mode):
            raise OSError(f"{path} is not a regular file")
        if hasattr(os, "geteuid"):
            _check_owner(path, status)
            _check_writers(path, status)
        return file.read()


def _status_of_made(path: Path) -> os.stat_result:
    if not os.path.lexists(path):
        with contextlib.suppress(FileExistsError):
            path.mkdir(mode=0o700)
    return path.lstat()


def _check_owner(path: Path, status: os.stat_result) -> None:
    if not is_own(status) and status.st_uid != 0:
        raise UntrustedError(f"another user owns {path}")


def _check_writers(path: Path, status: os.stat_result) -> None:
    is_shared = status.st_mode & stat.S_IWGRP and (
        not _is_private_group(status.st_uid, status.st_gid) or _has_access_list(path)
    )
    if is_shared or status.st_mode & stat.S_IWOTH:
        raise UntrustedError(f"other users can write to {path}")


@functools.cache
def _is_private_group(uid: int, gid: int) -> bool:
    """Many systems give each user a group of the same name, and a umask that lets it write."""
    import grp  # Windows has neither
    import pwd

    try:
        user = pwd.getpwuid(uid)
        group = grp.getgrgid(gid)
    except KeyError:
        return False
    return user.pw_gid == gid and {group.gr_name, *group.gr_mem} == {user.pw_name}


def _has_access_list(path: Path) -> bool:
    """If so, the group's write bit may stand for any user on that list."""
    with contextlib.suppress(AttributeError, OSError):  # the system has no such lists
        return "system.posix_acl_access" in os.listxattr(path)
    return False
