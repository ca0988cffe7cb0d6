"""Keys of the compile cache: digests of some code and of all the package code that it imports."""

import functools
import hashlib
import re
from collections.abc import Iterator
from pathlib import Path

PACKAGE = Path(__file__).parent.parent

# A parser would take ten times as long, in every import of the package.
_IMPORT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)
_NOISE = re.compile(r"#.*|\\\n")


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def text_digest(source: str) -> str:
    """Raises OSError if a module that the source imports has no source file."""
    return digest(source, _closure_digests(_imported_files(source, PACKAGE)))


@functools.cache
def file_digest(file: Path) -> str:
    """The same for a file, in the package or not. It does not depend on where either lies."""
    own, imported = _read(file)
    return digest(own, _closure_digests(imported))


def _closure_digests(files: frozenset[Path]) -> list[tuple[str, str]]:
    found = set(files)
    pending = list(files)
    while pending:
        new = _read(pending.pop())[1] - found
        found |= new
        pending += new
    return sorted((file.name, _read(file)[0]) for file in found)


@functools.cache
def _read(file: Path) -> tuple[str, frozenset[Path]]:
    """Only once, so that a later edit does not pass for the code that this process runs."""
    source = file.read_text(encoding="utf-8", errors="surrogateescape")
    return digest(source), _imported_files(source, file.parent)


def _imported_files(source: str, folder: Path) -> frozenset[Path]:
    files: set[Path] = set()
    for origin, listed in _IMPORT.findall(_NOISE.sub("", source)):
        names = re.findall(r"(?:^|,)[\s(]*([\w.*]+)", listed)
        if not origin:
            files.update(_file_of(path) for name in names if (path := _path_of(name, folder)))
        elif path := _path_of(origin, folder):
            files.update(_files_behind(path, names))
    return frozenset(files)


def _path_of(module: str, folder: Path) -> Path | None:
    """Without a suffix. None for a module of another package."""
    if dots := len(module) - len(module.lstrip(".")):
        return [folder, *folder.parents][dots - 1].joinpath(*module[dots:].split("."))
    top, *rest = module.split(".")
    return PACKAGE.joinpath(*rest) if top == PACKAGE.name else None


def _file_of(path: Path) -> Path:
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


def _files_behind(path: Path, names: list[str]) -> Iterator[Path]:
    """A name from a folder is one of its modules, or else something in its `__init__`."""
    if not path.is_dir():
        yield _file_of(path)
        return
    for name in names:
        module = _file_of(path / name)
        yield module if name != "*" and module.is_file() else _file_of(path)
