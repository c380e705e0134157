"""Keep compiled libraries on disk, and load them.

    <cache>/model-<digest>/            sources, library and checksum; its time is that of its last use
    <cache>/model-<digest>.partial-*/  a build under way, or what a killed one left
    <cache>/locks/<two digits>         held while a digest that ends so is built

An entry appears and vanishes by one rename, so readers need no lock. Locks only save repeated work.
"""

import _ctypes
import atexit
import ctypes
import errno
import hashlib
import os
import re
import shutil
import stat
import sys
import tempfile
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from .compiler import reports_full_disk
from ..errors import BuildError

if sys.platform != "win32":  # There, `find_compiler` explains what to do.
    import fcntl
    import grp
    import pwd

CACHE_VARIABLE = "BRIAN2_GRADSYN_CACHE"
LIBRARY_NAME = "model.so"
MAX_BYTES = 500 * 2**20
MAX_ENTRIES = 500

_CHECKSUM_NAME = "checksum"
_ABANDONED_AFTER_SECONDS = 6 * 3600  # Longer than any build, even between machines whose clocks differ.
# The user may choose a folder that holds other things, so we remove only names of these forms.
_ENTRY = re.compile(r"model-[0-9a-f]{32}")
_PARTIAL = re.compile(r"model-[0-9a-f]{32}\.partial-\w+")


@dataclass(frozen=True)
class Library:
    """A loaded library, and the folder with its sources.

    It is unloaded once this object, `handle` and every function taken from `handle` are collected.
    """

    folder: Path
    handle: ctypes.CDLL


class _Process:
    """What the threads of one process share. A forked child starts afresh: its locks have no holders."""

    def __init__(self) -> None:
        self.guard = threading.Lock()
        self.locks: dict[str, threading.Lock] = {}
        self.private_root: Path | None = None
        self.warned_of: set[Path] = set()


_process = _Process()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=lambda: _Process.__init__(_process))


def cached_library(key: str, build: Callable[[Path], None]) -> Library:
    """Load the library that belongs to `key`, and build it first if the cache has no sound one.

    `build(folder)` fills an empty folder with sources and `folder / LIBRARY_NAME`. The folder is
    renamed afterwards. If the cache fails under it, `build` is called once more, elsewhere.
    """
    name = "model-" + hashlib.sha256(key.encode(errors="surrogatepass")).hexdigest()[:32]
    root = cache_folder()
    try:
        return _load_or_build(_trusted_folder(root) / name, build)
    except OSError as error:
        problem = str(error)
    try:
        library = _load_or_build(_private_root() / name, build)
    except OSError as error:
        raise BuildError(
            f"The generated code could not be built and loaded in the cache {root} ({problem}), nor in a "
            f"temporary folder ({error}). The environment variable {CACHE_VARIABLE} moves the cache."
        ) from error
    with _process.guard:
        is_news = root not in _process.warned_of
        _process.warned_of.add(root)
    if is_news:
        warnings.warn(
            f"The cache {root} cannot be used ({problem}), so models are compiled in a temporary folder, "
            f"anew in each process. Set the environment variable {CACHE_VARIABLE} to a folder with free "
            "space that only you can write.",
            RuntimeWarning,
            stacklevel=2,
        )
    return library


def cache_folder() -> Path:
    """Where the cache is, or will be."""
    chosen = os.environ.get(CACHE_VARIABLE) or platformdirs.user_cache_dir("brian2_gradsyn")
    return Path(os.path.expanduser(chosen))


def _load_or_build(entry: Path, build: Callable[[Path], None]) -> Library:
    """Raises OSError if the place is at fault, so that another may be tried."""
    with suppress(OSError):
        return _load(entry)
    with _build_lock(entry):
        with suppress(OSError):  # Whoever held the lock may have built it.
            return _load(entry)
        _remove(entry)
        _build(entry, build)
        library = _load(entry)
    with suppress(OSError):
        _evict(entry.parent, keep=entry)
    return library


def _load(entry: Path) -> Library:
    _check_private(entry)
    # Loading a truncated library kills the process, so look first.
    if (entry / _CHECKSUM_NAME).read_bytes() != _checksum(entry):
        raise OSError(f"{entry / LIBRARY_NAME} is damaged")
    handle = ctypes.CDLL(str(entry / LIBRARY_NAME))
    # Functions refer to their handle, so none outlives its code. At exit, threads may still be in it.
    weakref.finalize(handle, _ctypes.dlclose, handle._handle).atexit = False
    with suppress(OSError):  # A read-only cache still serves what it has.
        os.utime(entry)
    return Library(entry, handle)


def _build(entry: Path, build: Callable[[Path], None]) -> None:
    with _partial_folder(entry) as folder:
        try:
            build(folder)
        except BuildError as error:
            if reports_full_disk(str(error)):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from error
            raise
        (folder / _CHECKSUM_NAME).write_bytes(_checksum(folder))
        try:
            folder.rename(entry)
        except OSError as error:
            # Where locks do not reach between machines, another build can finish first.
            if error.errno not in (errno.EEXIST, errno.ENOTEMPTY):
                raise


def _checksum(folder: Path) -> bytes:
    return hashlib.sha256((folder / LIBRARY_NAME).read_bytes()).hexdigest().encode()


@contextmanager
def _partial_folder(entry: Path) -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix=f"{entry.name}.partial-", dir=entry.parent))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _build_lock(entry: Path) -> Iterator[None]:
    """Keep other threads and processes from building this entry.

    A POSIX record lock ends with its process and, unlike `flock`, does not pass to a forked child.
    Lock files cannot be removed safely, so all entries share 256 of them.
    """
    path = entry.parent / "locks" / entry.name[-2:]
    path.parent.mkdir(mode=0o700, exist_ok=True)
    with _process.locks.setdefault(path.name, threading.Lock()), open(path, "ab") as file:
        while True:
            try:
                fcntl.lockf(file, fcntl.LOCK_EX)
            except OSError as error:
                # The kernel takes all threads of a process for one, and sees deadlocks that are none.
                if error.errno == errno.EDEADLK:
                    time.sleep(0.05)
                    continue
                # Any other error means a file system without locks.
            break
        yield


def _remove(entry: Path) -> None:
    """Processes that have the library loaded keep their mapping of it."""
    if os.path.lexists(entry):
        with _partial_folder(entry) as folder, suppress(FileNotFoundError):
            entry.rename(folder / "removed")


def _evict(root: Path, keep: Path) -> None:
    """Remove abandoned builds, and the least recently used entries that are over the limits."""
    entries = []
    for path in root.iterdir():
        with suppress(FileNotFoundError):  # Another process is evicting too.
            last_use = path.lstat().st_mtime
            if _PARTIAL.fullmatch(path.name) and time.time() - last_use > _ABANDONED_AFTER_SECONDS:
                shutil.rmtree(path, ignore_errors=True)
            elif _ENTRY.fullmatch(path.name) and path != keep:
                entries.append((last_use, _size(path), path))
    total = _size(keep)
    for count, (_, size, path) in enumerate(sorted(entries, reverse=True), start=2):
        total += size
        if total > MAX_BYTES or count > MAX_ENTRIES:
            _remove(path)


def _size(folder: Path) -> int:
    return sum(path.lstat().st_size for path in folder.rglob("*"))


def _trusted_folder(folder: Path) -> Path:
    """Create the folder, and make sure that nobody else can put code there for us to run."""
    folder = Path(os.path.realpath(folder))
    owners = (os.geteuid(), 0, os.stat("/").st_uid)  # In a container, root may have another number.
    # Whoever can write a parent can swap the folder, unless the parent is sticky, as /tmp is.
    for parent in reversed(folder.parents):
        if not parent.exists():
            parent.mkdir(mode=0o700, exist_ok=True)
        status = parent.stat()
        if status.st_uid not in owners:
            raise PermissionError(f"another user owns {parent}")
        if _others_can_write(status) and not status.st_mode & stat.S_ISVTX:
            raise PermissionError(f"other users can write to {parent}")
    folder.mkdir(mode=0o700, exist_ok=True)
    _check_private(folder)
    return folder


def _check_private(folder: Path) -> None:
    status = folder.lstat()
    if status.st_uid != os.geteuid():
        raise PermissionError(f"another user owns {folder}")
    if _others_can_write(status):
        raise PermissionError(f"other users can write to {folder}")


def _others_can_write(status: os.stat_result) -> bool:
    if status.st_mode & stat.S_IWOTH:
        return True
    if not status.st_mode & stat.S_IWGRP:
        return False
    # Many systems give each user a group of their own, and let that group write everything.
    try:
        user, group = pwd.getpwuid(os.geteuid()).pw_name, grp.getgrgid(status.st_gid)
    except KeyError:
        return True
    return {group.gr_name, *group.gr_mem} != {user}


def _private_root() -> Path:
    """A cache for this process alone, which ends with it."""
    with _process.guard:
        if _process.private_root is None or not _process.private_root.is_dir():
            _process.private_root = Path(tempfile.mkdtemp(prefix="brian2_gradsyn-"))
            atexit.register(_remove_private_root, _process.private_root, os.getpid())
        return _process.private_root


def _remove_private_root(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked child inherits exit handlers.
        shutil.rmtree(folder, ignore_errors=True)
