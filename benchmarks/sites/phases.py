"""The measurements. Contenders take turns, so that a slow moment of the machine's hits them all."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from difflib import unified_diff
from itertools import islice
from queue import SimpleQueue
from random import Random
from typing import Any

from benchmarks import servers
from benchmarks.sites.processes import ROOT, Worker
from benchmarks.throughput import requests_a_second

VISITORS = ("anonymous", "signed in")
FRAGMENT_PAGES = ("product", "variants")
PAGES_PER_WRITE = 10
# What gunicorn serves: one of Wagtail's pages.
SERVED, SERVED_PAGE = ("orm", "automatic", "pages"), "post"
Visit = tuple[str, str]
# By contender. Every sample is a cost, with the visitor and the page if it was a request's.
Samples = dict[str, list[dict[str, Any]]]


def _made(visits: list[Visit], results: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [
        {"visitor": visitor, "page": page, **result}
        for (visitor, page), result in zip(visits, results, strict=True)
    ]


@dataclass
class Run:
    workers: dict[str, Worker]
    script: dict[str, list[str]]
    rounds: int
    reference: Callable[[], AbstractContextManager[Worker]]
    edits: int = 0

    def visits(self, worker: Worker) -> list[Visit]:
        pages = FRAGMENT_PAGES if worker.name == "fragments" else self.script["pages"]
        return [(visitor, page) for visitor in VISITORS for page in pages]

    def among(self, *names: str) -> list[Worker]:
        return [worker for name, worker in self.workers.items() if name in names]

    @property
    def whole_sites(self) -> list[Worker]:
        return [worker for name, worker in self.workers.items() if name not in ("fragments", "controllers")]

    @property
    def query_caches(self) -> list[Worker]:
        """With the ORM. Django's middleware has no part in a write, and next to none in a miss."""
        return [worker for worker in self.whole_sites if worker.name != "django"]

    def applies(self, phase: str) -> bool:
        if phase == "pages":
            return bool(self.among("pages", "fragments"))
        if phase == "gunicorn":
            return SERVED_PAGE in self.script["pages"] and bool(self.among(*SERVED))
        if phase in ("write", "cold"):
            return bool(self.query_caches)
        return phase == "stale" or bool(self.whole_sites or (phase == "warm" and self.among("controllers")))

    def warm_up(self) -> None:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda worker: worker("visit", self.visits(worker) * 3), self.workers.values()))

    def take_turns(self, workers: list[Worker], call: str, rounds: int) -> Samples:
        found: Samples = {worker.name: [] for worker in workers}
        order = Random(0)
        for _ in range(rounds):
            for visitor in VISITORS:
                for worker in order.sample(workers, len(workers)):
                    visits = [visit for visit in self.visits(worker) if visit[0] == visitor]
                    found[worker.name] += _made(visits, worker(call, visits))
        return found

    def inspect(self, worker: Worker) -> list[dict[str, Any]]:
        return _made(self.visits(worker), worker("inspect", self.visits(worker)))

    def next_edit(self) -> int:
        self.edits += 1
        return self.edits


def warm(run: Run) -> dict[str, Any]:
    workers = [worker for name, worker in run.workers.items() if name != "fragments"]
    before = {worker.name: worker("views_counted") for worker in workers}
    samples = run.take_turns(workers, "visit", run.rounds)
    return {
        "samples": samples,
        "views_made": run.rounds * len(VISITORS) * len(run.script["counted"]),
        "views_counted": {name: run.workers[name]("views_counted") - was for name, was in before.items()},
    }


def pages(run: Run) -> dict[str, Any]:
    workers = run.among("orm", "automatic", "pages", "django", "fragments")
    return {
        "seen": {worker.name: run.inspect(worker) for worker in run.among("orm", "pages", "django")},
        "repeated": run.take_turns(workers, "revisit", run.rounds),
        "missed": run.take_turns(run.among("automatic", "pages"), "visit_anew", run.rounds),
    }


def mixed(run: Run) -> Samples:
    workers, order = run.whole_sites, Random(0)
    found: Samples = {worker.name: [] for worker in workers}
    for _ in range(run.rounds * 2):
        edit, visits = run.next_edit(), order.choices(run.visits(workers[0]), k=PAGES_PER_WRITE)
        for worker in order.sample(workers, len(workers)):
            found[worker.name] += [worker("edit", edit), *_made(visits, worker("visit", visits))]
    return found


def write(run: Run) -> Samples:
    workers, order = run.query_caches, Random(0)
    found: Samples = {worker.name: [] for worker in workers}
    for _ in range(run.rounds * 4):
        edit = run.next_edit()
        for worker in order.sample(workers, len(workers)):
            found[worker.name].append(worker("edit", edit))
    return found


def cold(run: Run) -> Samples:
    return run.take_turns(run.query_caches, "visit_cold", (run.rounds + 1) // 2)


def gunicorn(run: Run) -> dict[str, dict[str, list[float]]]:
    with ExitStack() as stack:
        ports = {}
        for worker in run.among(*SERVED):
            ports[worker.name] = port = servers.free_port()
            command = f"-m gunicorn --workers 2 --preload --log-level error --bind 127.0.0.1:{port}"
            command = [sys.executable, *command.split(), "django.core.wsgi:get_wsgi_application()"]
            stack.enter_context(servers.serving(command, port, env=worker.environment, cwd=ROOT))
        path = run.whole_sites[0]("url", SERVED_PAGE)
        # The first round warms the workers.
        turns = [{name: requests_a_second(port, path) for name, port in ports.items()} for _ in range(3)]
        return {path: {name: [turn[name] for turn in turns[1:]] for name in ports}}


def stale(run: Run) -> dict[str, Any]:
    """Nothing here is timed, so two contenders go at once."""
    # The ORM alone checks the comparison itself, which is not worth its time in every run.
    workers = {name: worker for name, worker in run.workers.items() if name not in ("orm", "controllers")}
    workers = workers or run.workers
    with ExitStack() as stack, ThreadPoolExecutor(2) as pool:
        idle: SimpleQueue[Worker] = SimpleQueue()
        for _ in range(min(2, len(workers))):
            idle.put(stack.enter_context(run.reference()))

        def check(worker: Worker) -> dict[str, Any]:
            reference = idle.get()
            try:
                return _compare_after_changes(run, worker, reference)
            finally:
                idle.put(reference)

        return dict(zip(workers, pool.map(check, workers.values()), strict=True))


def _compare_after_changes(run: Run, worker: Worker, reference: Worker) -> dict[str, Any]:
    visits = run.visits(worker)
    worker("read", visits)
    previous = [seen["text"] for seen in worker("read", visits)]
    compared, failed = [], {}
    for number, change in enumerate(run.script["changes"]):
        if error := worker("change_elsewhere", number):
            failed[change] = error
        served = _made(visits, worker("read", visits))
        truths = reference("render", worker.database, [(seen["page"], seen["cookies"]) for seen in served])
        for seen, truth, was in zip(served, truths, previous, strict=True):
            lines = unified_diff(truth.splitlines(), seen["text"].splitlines(), n=0, lineterm="")
            difference = "\n".join(islice(lines, 2, 10))
            compared.append(
                {name: seen[name] for name in ("visitor", "page", "queries")}
                | {"change": change, "changed": truth != was, "difference": difference}
            )
        previous = truths
    return {"compared": compared, "failed": failed}


# In the order that they run. The last leaves the content changed.
PHASES = {phase.__name__: phase for phase in (warm, pages, mixed, write, cold, gunicorn, stale)}
