"""Writing a file: its errors, its permissions, and writers that meet or are killed."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import filelock
import pytest

from jaxvarma._runtime import atomic
from jaxvarma._runtime.atomic import locked, write_text


@pytest.mark.parametrize("name", ["absent/fit.json", "file/fit.json", "loop/fit.json", "x" * 300])
def test_the_error_names_the_target(name, tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(OSError) as caught:
        write_text(tmp_path / name, "text")
    assert caught.value.filename == str(tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["file", "loop"]


@pytest.fixture
def path(tmp_path):
    (tmp_path / "fit.json").write_text("0")
    return tmp_path / "fit.json"


def refusing(code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    return refuse


def test_a_mount_may_refuse_chmod_chown_and_locks(path, monkeypatch):
    for name in ("chmod", "fchmod", "chown"):
        monkeypatch.setattr(os, name, refusing(errno.EPERM))
    monkeypatch.setattr(filelock.FileLock, "acquire", refusing(errno.ENOLCK))
    write_text(path, "new")
    assert [found.read_text() for found in path.parent.iterdir()] == ["new"]


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o444])
def test_the_mode_is_kept_and_never_wider_on_the_way(path, mode, monkeypatch):
    path.chmod(mode)
    seen, real = [], os.open

    def watching(name, *arguments, **options):
        descriptor = real(name, *arguments, **options)
        seen.extend([os.fstat(descriptor).st_mode] * str(name).endswith(".partial"))
        return descriptor

    monkeypatch.setattr(os, "open", watching)
    write_text(path, "new")
    assert [found & ~mode & 0o77 for found in seen] == [0]
    assert path.stat().st_mode & 0o777 == mode


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_the_owner_and_group_are_kept_or_the_group_loses_its_rights(path, monkeypatch):
    os.chown(path, 1234, 5678)
    path.chmod(0o660)
    write_text(path, "new")
    assert (path.stat().st_uid, path.stat().st_gid, path.stat().st_mode & 0o777) == (
        1234,
        5678,
        0o660,
    )
    monkeypatch.setattr(os, "chown", refusing(errno.EPERM))
    write_text(path, "newer")
    assert path.stat().st_mode & 0o777 == 0o600


def test_the_next_write_clears_up_after_a_killed_one(path):
    code = "import os, runpy, sys; os.fsync = os._exit\n"
    code += "runpy.run_path(sys.argv[1])['write_text'](sys.argv[2], 'lost')"
    subprocess.run([sys.executable, "-c", code, atomic.__file__, path], check=False)
    assert (path.read_text(), len(list(path.parent.glob("*.partial")))) == ("0", 1)
    write_text(path, "new")
    assert [found.read_text() for found in path.parent.iterdir()] == ["new"]


def test_writers_take_turns(path):
    def add(_):
        with locked(path):
            write_text(path, str(int(path.read_text()) + 1))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, range(100)))
    assert [found.read_text() for found in path.parent.iterdir()] == ["100"]


def test_a_writer_does_not_wait_for_ever(path, monkeypatch):
    monkeypatch.setattr(atomic, "_LONGEST_WAIT", 0)
    with locked(path), ThreadPoolExecutor(1) as pool, pytest.raises(OSError, match="another job"):
        pool.submit(write_text, path, "new").result()
    assert path.read_text() == "0"
