"""Files and Redis, shared between processes."""

import subprocess
import sys

import pytest
from django.db import transaction

from autocache_refs.references import FileSystemBackend, InvalidData, RedisBackend
from tests.references.support import BIRDS, write
from tests.support.caches import django_redis, with_second
from tests.support.servers import RedisServer

PRELUDE = "import django, sys; django.setup(); from autocache_refs.references import *\n"


def child(code, env, *args):
    command = [sys.executable, "-c", PRELUDE + code, *map(str, args)]
    return subprocess.Popen(command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def test_two_processes_lose_no_write(tmp_path, child_env):
    code = "print(flush=True); input()\n"
    code += "for n in range(25): FileSystemBackend(sys.argv[1]).update_model('c', f'{sys.argv[2]}{n}', {})"
    writers = [child(code, child_env(), tmp_path, name) for name in "ab"]
    for writer in writers:
        writer.stdout.readline()
    for writer in writers:
        writer.stdin.write(b"\n")
        writer.stdin.flush()
    for writer in writers:
        writer.communicate(timeout=60)
    assert len(FileSystemBackend(tmp_path).fetch_category("c")) == 50
    assert sorted(path.name for path in tmp_path.iterdir()) == [".lock", "c.json"]


def test_a_broken_file_is_neither_served_nor_overwritten(tmp_path, caplog):
    backend, path = FileSystemBackend(tmp_path), write(tmp_path / "birds.json", BIRDS)
    backend.fetch_category("birds")
    write(path, '{\n"wren": ')
    assert backend.fetch_category("birds") is None
    assert "birds.json, line 2" in caplog.text
    with pytest.raises(InvalidData, match="line 2"):
        backend.update_model("birds", "auk", {})
    assert path.read_text() == '{\n"wren": '


def test_a_write_keeps_permissions_and_uses_hordes_file_names(tmp_path):
    path = write(tmp_path / "stable_diffusion.json", {})
    path.chmod(0o640)
    backend = FileSystemBackend(tmp_path)
    backend.update_model("image_generation", "a", {})
    assert (path.stat().st_mode & 0o777, backend.fetch_all_categories()) == (
        0o640,
        {"image_generation": {"a": {}}},
    )


def test_no_name_leaves_the_base_folder(tmp_path):
    secret, backend = write(tmp_path / "secret.json", BIRDS), FileSystemBackend(tmp_path / "base")
    (tmp_path / "base").mkdir()
    for name in ("../secret", str(tmp_path / "secret"), "..\\secret", "..", "C:secret"):
        assert backend.fetch_category(name) is backend.get_legacy_json(name) is None
        with pytest.raises(InvalidData):
            backend.update_model(name, "a", {})
    assert list(tmp_path.rglob("*.json")) == [secret]


class Unwatched(FileSystemBackend):
    """Notices no change by itself."""

    def _get_file_path_for_validation(self, category):
        return None


def test_mark_stale_reaches_another_process(on_redis, tmp_path, child_env):
    write(tmp_path / "birds.json", BIRDS)
    backend, told = RedisBackend(Unwatched(tmp_path), key_prefix="shared"), []
    backend.register_invalidation_callback(told.append)
    assert backend.fetch_category("birds") == BIRDS
    write(tmp_path / "birds.json", {})
    assert RedisBackend(Unwatched(tmp_path), key_prefix="shared").fetch_category("birds") == BIRDS
    code = "RedisBackend(FileSystemBackend(sys.argv[1]), key_prefix='shared').mark_stale('birds')"
    child(code, child_env(), tmp_path).communicate(timeout=60)
    assert backend.needs_refresh("birds")
    assert (backend.fetch_category("birds"), told) == ({}, ["birds"])


def test_a_write_during_a_fill_outdates_it(on_redis, tmp_path):
    class Overtaken(FileSystemBackend):
        def fetch_category(self, category, **options):
            old = super().fetch_category(category, **options)
            other.update_model("birds", "auk", {})
            return old

    write(tmp_path / "birds.json", {})
    other = RedisBackend(FileSystemBackend(tmp_path), key_prefix="shared")
    assert RedisBackend(Overtaken(tmp_path), key_prefix="shared").fetch_category("birds") == {}
    assert other.fetch_category("birds") == {"auk": {}}


def test_a_transactions_rows_do_not_reach_redis(birds, on_redis):
    backend = RedisBackend(birds)
    with transaction.atomic():
        backend.update_model("birds", "auk", {})
        assert "auk" in backend.fetch_category("birds")
        transaction.set_rollback(True)
    assert backend.fetch_category("birds") == BIRDS


def test_an_outage_loses_neither_reads_nor_invalidations(settings, tmp_path):
    with RedisServer(tmp_path / "redis") as server:
        settings.CACHES = with_second(django_redis(server.url))
        write(tmp_path / "birds.json", {})
        backend = RedisBackend(FileSystemBackend(tmp_path))
        backend.fetch_category("birds")
        server.client.save()
        server.kill()
        backend.update_model("birds", "auk", {})
        assert (backend.fetch_category("birds"), backend.health_check()) == ({"auk": {}}, False)
        server.start()
        assert server.client.dbsize() == 2
        assert (backend.fetch_category("birds"), backend.health_check()) == ({"auk": {}}, True)
