"""The cache's folder is used only if no one else can change it, and stays small."""

import multiprocessing
import os
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from pymc_discrete_hmc.native import store, trust
from pymc_discrete_hmc.native.sources import digest

pytestmark = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")

KEY, STRANGER = digest("key"), 54321


@pytest.fixture
def file(tmp_path, monkeypatch):
    """A saved file, in `parent/cache`."""
    monkeypatch.setenv("PYMC_DISCRETE_HMC_CACHE", str(tmp_path / "parent" / "cache"))
    store.save(KEY, b"code")
    assert store.load(KEY) == b"code"
    (file,) = store.cache_directory().iterdir()
    return file


@pytest.fixture
def owners(monkeypatch):
    """The owner to report for each inode, since only root can give a file away."""
    owners = {}

    def disguised(look):
        def status_of(file):
            status = look(file)
            if status.st_ino not in owners:
                return status
            return os.stat_result((*status[:4], owners[status.st_ino], *status[5:]))

        return status_of

    monkeypatch.setattr(os, "fstat", disguised(os.fstat))
    monkeypatch.setattr(Path, "lstat", disguised(Path.lstat))
    return owners


@pytest.fixture
def group(monkeypatch, file):
    """The files' group, which starts as their owner's private one."""
    user = SimpleNamespace(pw_name="ada", pw_gid=file.stat().st_gid)
    group = SimpleNamespace(gr_name="ada", gr_mem=[])
    monkeypatch.setattr("pwd.getpwuid", lambda uid: user)
    monkeypatch.setattr("grp.getgrgid", lambda gid: group)
    monkeypatch.setattr(trust, "_is_private_group", trust._is_private_group.__wrapped__)
    return group


def assert_refused_once(caplog, reason):
    assert (store.load(KEY), store.load(KEY)) == (None, None)
    (message,) = caplog.messages
    assert f"{reason}," in message and "PYMC_DISCRETE_HMC_CACHE" in message


@pytest.mark.parametrize("mode", [0o720, 0o702])
@pytest.mark.parametrize("level", range(3), ids=["file", "folder", "parent"])
def test_what_others_can_write_is_refused(file, group, caplog, level, mode):
    group.gr_name = "staff"
    path = [file, *file.parents][level]
    path.chmod(mode)
    assert_refused_once(caplog, f"other users can write to {path}")


@pytest.mark.parametrize("level", range(3), ids=["file", "folder", "parent"])
def test_what_others_own_is_refused(file, owners, caplog, level):
    path = [file, *file.parents][level]
    owners[path.stat().st_ino] = STRANGER
    assert_refused_once(caplog, f"another user owns {path}")


def test_an_untrusted_folder_is_not_written_to(file):
    file.parent.chmod(0o777)
    store.save(digest("other"), b"code")
    assert list(file.parent.iterdir()) == [file]


def test_an_untrusted_file_is_replaced(file):
    file.chmod(0o666)
    store.save(KEY, b"new")
    assert store.load(KEY) == b"new"


def test_a_chains_worker_does_not_repeat_the_message(file, caplog, monkeypatch):
    file.parent.chmod(0o777)
    monkeypatch.setattr(multiprocessing.current_process(), "name", "worker_chain_0")
    assert store.load(KEY) is None and not caplog.messages


def test_the_sticky_bit_protects_a_folder_but_not_its_files(file, caplog):
    file.parents[1].chmod(0o1777)
    assert store.load(KEY) == b"code"
    file.parent.chmod(0o1777)
    assert_refused_once(caplog, f"other users can write to {file.parent}")


def test_a_private_group_may_write(file, group, monkeypatch):
    for path in (file, *file.parents[:2]):
        path.chmod(0o775)
    assert store.load(KEY) == b"code"
    group.gr_mem = ["bob"]
    assert store.load(KEY) is None
    group.gr_mem = []
    monkeypatch.setattr(os, "listxattr", lambda path: ["system.posix_acl_access"], raising=False)
    assert store.load(KEY) is None


def test_a_cache_that_root_installed_is_read(file, owners, monkeypatch):
    owners.update({path.stat().st_ino: 0 for path in (file, *file.parents)})
    monkeypatch.setattr(os, "geteuid", lambda: STRANGER)
    assert store.load(KEY) == b"code"


def test_a_link_is_followed_if_only_we_can_change_it(file, owners, tmp_path, monkeypatch):
    link = tmp_path / "links" / "link"
    link.parent.mkdir(mode=0o700)
    link.symlink_to("../parent/cache")
    monkeypatch.setenv("PYMC_DISCRETE_HMC_CACHE", str(link))
    assert store.load(KEY) == b"code"
    for holder in (link.parent, file.parents[1]):
        holder.chmod(0o777)
        assert store.load(KEY) is None
        holder.chmod(0o1777)
        assert store.load(KEY) == b"code"
    owners[link.lstat().st_ino] = STRANGER
    assert store.load(KEY) is None


def test_a_circle_of_links_ends(tmp_path, monkeypatch):
    (tmp_path / "link").symlink_to("link")
    monkeypatch.setenv("PYMC_DISCRETE_HMC_CACHE", str(tmp_path / "link"))
    assert store.load(KEY) is None


def test_only_regular_files_are_read(file, tmp_path):
    file.symlink_to(file.rename(tmp_path / "elsewhere"))
    assert store.load(KEY) is None
    file.unlink()
    os.mkfifo(file)
    assert store.load(KEY) is None


def test_windows_has_no_owners(file, monkeypatch):
    file.parent.chmod(0o777)
    for name in ("geteuid", "O_NOFOLLOW", "O_NONBLOCK"):
        monkeypatch.delattr(os, name)
    store.save(KEY, b"new")
    assert store.load(KEY) == b"new"


@pytest.mark.parametrize("variable", ["PYMC_DISCRETE_HMC_CACHE", "XDG_CACHE_HOME"])
def test_the_folder_is_made_under_home_whatever_the_umask(tmp_path, monkeypatch, variable):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYMC_DISCRETE_HMC_CACHE", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv(variable, "~/a/b")
    previous = os.umask(0)
    try:
        store.save(KEY, b"code")
    finally:
        os.umask(previous)
    assert store.load(KEY) == b"code"
    assert len(list(tmp_path.glob("home/a/b/**/*.bin"))) == 1


def aged(path, days):
    path.touch()
    os.utime(path, (time.time() - days * 86400,) * 2)
    return path


def test_the_least_recently_used_are_evicted(file, monkeypatch):
    keys = [digest(k) for k in range(4)]
    file.unlink()
    for k, key in enumerate(keys):
        store.save(key, bytes(968))
        aged(file.with_name(f"dhmc-{key}.bin"), 9 - k)
    store.load(keys[0])
    monkeypatch.setattr(store, "MAX_BYTES", 2500)
    store.save(KEY, bytes(968))
    assert [store.load(key) is not None for key in keys] == [True, False, False, True]


def test_only_our_own_abandoned_files_are_removed(file, owners, monkeypatch):
    names = ["notes.partial", f"{KEY}.bin", f"{file.name}.backup", f"dhmc-{digest(1)}.bin"]
    kept = [file.with_name(name) for name in names]
    for path in kept:
        path.write_bytes(bytes(1000))
        aged(path, 9)
    owners[kept[-1].stat().st_ino] = STRANGER
    kept.append(aged(file.with_name(f"{file.name}.in_use.partial"), 0))
    with monkeypatch.context() as killed:
        killed.setattr(os, "replace", lambda source, target: aged(Path(source), 9))
        killed.setattr(Path, "unlink", lambda path, missing_ok: None)
        store.save(KEY, b"code")
    assert len(list(file.parent.glob("dhmc-*.partial"))) == 2
    monkeypatch.setattr(store, "MAX_BYTES", 0)
    store.save(KEY, b"code")
    assert set(file.parent.iterdir()) == {file, *kept}


def test_most_writes_do_not_list_the_folder(file, monkeypatch):
    trimmed = []
    monkeypatch.setattr(store, "trim", trimmed.append)
    monkeypatch.setattr(store, "MAX_BYTES", 32 * 950)
    for k in range(25):
        store.save(digest(k), bytes(100))
    assert len(trimmed) == 2


def churn():
    for k in range(100):
        store.save(digest(k % 10), bytes([k % 10]) * 968)
        assert store.load(digest(k % 7)) in (None, bytes([k % 7]) * 968)


def test_processes_evict_at_once(file, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 3000)
    workers = [multiprocessing.get_context("fork").Process(target=churn) for _ in range(3)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert [worker.exitcode for worker in workers] == [0] * 3
    assert sum(path.stat().st_size for path in file.parent.iterdir()) <= 3000 + 3 * 1000
