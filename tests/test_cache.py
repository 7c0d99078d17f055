"""The cache of programs saves compiling, and no fault of it is ever a failure or a wrong number."""

import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import record_compilations

import gee2jax as gj
from gee2jax.backend import cache, compilation

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it has no POSIX permissions")

X = np.arange(3.0)
FIT = """
import json, os, jax
traced = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: traced.append(event))
import gee2jax as gj
untouched = not os.path.exists(os.environ["GEE2JAX_CACHE"])
models = {"missingness": "~ x1", "outcome": "~ arm + x1", "treatment": "arm"}
fit = gj.gee2("y ~ arm", gj.simulate.parzen_trial(20, 15), cluster="cluster", **models)
fit.summary()
print(json.dumps([untouched, [e for e in traced if "/compile/" in e], fit.params.tolist()]))
"""


@pytest.fixture
def cache_directory(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_enabled_directory", None)
    monkeypatch.setenv("GEE2JAX_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


def requires_compilation(name="triple"):
    """Whether the named program had to be compiled. Either way it must be right."""
    with record_compilations() as made:
        program = compilation.load_or_compile(name, lambda x: 3 * x, [X])
    with gj.float64():
        assert np.asarray(program(X)).tolist() == [0, 3, 6]
    return bool(made)


def test_a_program_is_compiled_once_into_a_private_directory(cache_directory):
    assert [requires_compilation(), requires_compilation(), requires_compilation("another")] == [
        True,
        False,
        True,
    ]
    assert cache_directory.stat().st_mode & 0o777 == 0o700
    assert [path.stat().st_mode & 0o777 for path in cache_directory.iterdir()] == [0o600] * 2


@pytest.mark.slow
def test_two_processes_fill_it_at_once_and_a_third_neither_traces_nor_compiles(cache_directory):
    def start():
        return subprocess.Popen([sys.executable, "-W", "ignore", "-c", FIT], stdout=subprocess.PIPE)

    first, second = (json.loads(p.communicate(timeout=300)[0]) for p in [start(), start()])
    _, compiled, params = json.loads(start().communicate(timeout=300)[0])
    assert (first[0] or second[0]) and (first[1] or second[1])
    assert not compiled and params == first[2] == second[2]
    assert {path.suffix for path in cache_directory.iterdir()} == {".program"}


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:-50], lambda b: b[:900] + bytes([b[900] ^ 1]) + b[901:]],
    ids=["empty", "cut short", "one bit"],
)
def test_a_damaged_entry_is_replaced(cache_directory, damage):
    requires_compilation()
    (entry,) = cache_directory.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [requires_compilation(), requires_compilation()] == [True, False]


def test_an_entry_under_another_name_is_not_taken_for_it(cache_directory):
    requires_compilation()
    (entry,) = cache_directory.iterdir()
    compilation.load_or_compile("double", lambda x: 2 * x, [X])
    (other_entry,) = set(cache_directory.iterdir()) - {entry}
    other_entry.replace(entry)
    assert requires_compilation()


@pytest.mark.parametrize("step", ["tempfile.mkstemp", "os.replace", "pathlib.Path.mkdir"])
@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS], ids=["full", "read-only"])
def test_a_disk_that_takes_nothing(cache_directory, monkeypatch, step, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    cache_directory.mkdir(0o700)
    monkeypatch.setattr(step, refuse)
    assert [requires_compilation(), requires_compilation()] == [True, True]
    assert not list(cache_directory.iterdir())


def test_a_file_at_the_path_of_the_directory(cache_directory):
    cache_directory.write_text("mine")
    assert [requires_compilation(), requires_compilation()] == [
        True,
        True,
    ] and cache_directory.read_text() == "mine"


@pytest.mark.parametrize("unsafe_setting", ["open directory", "open entry", "another owner"])
def test_what_others_can_write_is_never_read(cache_directory, monkeypatch, unsafe_setting):
    requires_compilation()
    if unsafe_setting == "another owner":
        monkeypatch.setattr(os, "getuid", lambda: cache_directory.stat().st_uid + 1)
    else:
        path = (
            cache_directory
            if unsafe_setting == "open directory"
            else next(cache_directory.iterdir())
        )
        path.chmod(0o770)
    assert requires_compilation()
    if unsafe_setting != "open entry":
        assert requires_compilation("another") and len(list(cache_directory.iterdir())) == 1


@pytest.mark.parametrize(
    "part", ["_hash_source", "_get_versions", "_describe_processor", "get_jax_settings"]
)
def test_another_source_version_or_machine_gets_its_own_entry(cache_directory, monkeypatch, part):
    requires_compilation()
    monkeypatch.setattr(cache, part, lambda: "another")
    assert [requires_compilation(), requires_compilation()] == [True, False]


def test_the_key_follows_the_source_that_was_imported(tmp_path, monkeypatch):
    copy = Path(shutil.copytree(cache._PACKAGE_DIRECTORY / "equations", tmp_path / "package"))
    monkeypatch.setattr(cache, "_PACKAGE_DIRECTORY", copy)
    digest = cache._hash_source.__wrapped__
    with pytest.raises(OSError, match="has changed"):
        digest()
    monkeypatch.setattr(cache, "_IMPORT_TIME", float("inf"))
    before = digest()
    (copy / "links.py").write_text("")
    assert digest() != before


def test_the_oldest_entries_make_room_and_other_files_stay(cache_directory, monkeypatch):
    requires_compilation(0)
    (cache_directory / "notes.txt").write_text("mine" * 10**5)
    monkeypatch.setattr(
        cache, "MAX_CACHE_BYTES", 2.5 * next(cache_directory.glob("*.program")).stat().st_size
    )
    for name in (1, 2, 3):
        for entry in cache_directory.glob("*.program"):
            os.utime(entry, (0, entry.stat().st_mtime - 10))
        requires_compilation(name)
    assert (
        len(list(cache_directory.glob("*.program"))) == 2
        and (cache_directory / "notes.txt").exists()
    )
    assert [requires_compilation(3), requires_compilation(2), requires_compilation(0)] == [
        False,
        False,
        True,
    ]


def test_the_variable_turns_it_off(cache_directory, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GEE2JAX_CACHE", "off")
    assert [requires_compilation(), requires_compilation()] == [True, True] and not list(
        tmp_path.iterdir()
    )
    monkeypatch.delenv("GEE2JAX_CACHE")
    assert [requires_compilation(), requires_compilation()] == [True, False] and (
        tmp_path / "gee2jax"
    ).is_dir()


def test_enable_cache_moves_the_executables_to_its_path(cache_directory, tmp_path, monkeypatch):
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    directory = gj.enable_cache(tmp_path / "chosen")
    assert [requires_compilation(), requires_compilation()] == [True, False]
    assert len(list(directory.glob("*.program"))) == 1 and not cache_directory.exists()


def test_enable_cache_refuses_a_directory_that_others_can_write_to(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(gj.DataError, match="others can write"):
        gj.enable_cache(tmp_path)
