"""What categories cost to read and to refresh. Run `python benchmarks/references.py`.

Uses SQLite in a temporary folder, and starts its own redis-server.
"""

import gc
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import django
import ujson
from django.conf import settings
from django.core.management import call_command
from django.test import override_settings

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from tests.support.caches import BUILT_IN, django_redis
from tests.support.servers import RedisServer


def start(database):
    settings.configure(
        INSTALLED_APPS=["autocache_refs"],
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": database}},
    )
    django.setup()
    call_command("migrate", verbosity=0)


def catalogue(folder, count, version="1"):
    """A file of records of about 400 bytes each."""
    records = {
        f"model {number}": {
            "name": f"model {number}",
            "description": "A model that draws rivers, hills and the occasional heron.",
            "version": version,
            "size": 2**31 + number,
            "tags": ["landscape", "ink"],
            "nsfw": False,
            "config": {
                "download": [{"file_url": f"https://example.org/{number}.bin", "sha256sum": f"{number:0128}"}]
            },
        }
        for number in range(count)
    }
    path = folder / f"of{count}.json"
    path.write_text(ujson.dumps(records, escape_forward_slashes=False))
    return path


def fastest(*functions, rounds=60):
    """Each one's best time. They take turns, so that other load on the machine hits all alike."""
    best = [float("inf")] * len(functions)
    for _ in range(rounds):
        for index, function in enumerate(functions):
            gc.collect(1)
            began = time.perf_counter()
            function()
            best[index] = min(best[index], time.perf_counter() - began)
    return best


def reads(folder):
    start(folder / "reads.sqlite3")
    from autocache_refs.references import DatabaseBackend

    sizes = (20, 2000, 20_000)
    for size in sizes:
        call_command("refresh_categories", source=catalogue(folder, size), verbosity=0)
    text = (folder / "of2000.json").read_text()
    roomy = {"OPTIONS": {"MAX_ENTRIES": 100_000}}
    print(f"Warm reads: fetch_category of 2,000 records, then get_model in categories of {sizes}")
    with RedisServer(folder / "redis") as redis:
        for name, cache in {
            "locmem": {"BACKEND": f"{BUILT_IN}.locmem.LocMemCache", **roomy},
            "file": {
                "BACKEND": f"{BUILT_IN}.filebased.FileBasedCache",
                "LOCATION": folder / "cache",
                **roomy,
            },
            "redis": django_redis(redis.url),
        }.items():
            with override_settings(CACHES={"default": cache}):
                backend = DatabaseBackend()
                assert backend.fetch_category("of2000") == ujson.loads(text)
                fetch, loads = fastest(partial(backend.fetch_category, "of2000"), partial(ujson.loads, text))
                gets = fastest(*(partial(backend.get_model, f"of{size}", "model 7") for size in sizes))
            print(
                f"  {name:7} {fetch * 1e3:5.2f} ms against {loads * 1e3:5.2f} ms for ujson.loads",
                f"({fetch / loads:.2f}x);  get_model",
                " ".join(f"{each * 1e6:4.0f}" for each in gets),
                "µs",
            )


def refresh(database, path):
    """Seconds, seconds of CPU, and the megabytes by which the process grew at its peak."""
    start(database)
    before, began, cpu_began = peak_megabytes(), time.perf_counter(), time.process_time()
    call_command("refresh_categories", source=path, verbosity=0)
    return time.perf_counter() - began, time.process_time() - cpu_began, peak_megabytes() - before


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def in_new_process(function, *args):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        in_new_process(reads, folder)
        print("refresh_categories: time and peak memory")
        for count in (10_000, 100_000):
            for label, version in [("first load", "1"), ("unchanged", "1"), ("all changed", "2")]:
                # A child inherits its parent's peak, so the parent must stay small.
                path = in_new_process(catalogue, folder, count, version)
                seconds, cpu, megabytes = in_new_process(refresh, folder / f"{count}.sqlite3", path)
                costs = f"{seconds:5.2f} s ({cpu:5.2f} of CPU) {megabytes:5.0f} MB"
                print(f"  {count:7,} records, {label:11} {costs}")


if __name__ == "__main__":
    main()
