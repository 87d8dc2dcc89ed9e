"""One site under one contender. Each line of its input is a call, and each line of its output a result."""

import json
import os
import sys
import traceback
from cProfile import Profile
from importlib import import_module
from io import StringIO
from itertools import count
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pstats import Stats
from typing import Any

import django
import redis
from django.apps import apps
from django.conf import settings
from django.core.cache import cache
from django.core.exceptions import ImproperlyConfigured
from django.core.management import call_command
from django.core.signals import request_finished, request_started
from django.core.wsgi import get_wsgi_application
from django.db import close_old_connections, connection, transaction
from django.template import TemplateSyntaxError, engines

from benchmarks.sites.browser import Browser, Response
from benchmarks.sites.contenders import OURS, QUERY_CACHES
from benchmarks.sites.filler import Filler
from benchmarks.sites.meter import Cost, Meter

CONTENDER = os.environ["BENCH_CONTENDER"]
SITE = os.environ["DJANGO_SETTINGS_MODULE"].removesuffix(".settings")


class Worker:
    def __init__(self) -> None:
        self.application, self.meter = get_wsgi_application(), Meter()
        self.script = import_module(f"{SITE}.script")
        self.visitors = {name: Browser(self.application, self.meter) for name in ("anonymous", "signed in")}

    def _open(self, visitor: str, url: str) -> Response:
        response = self.visitors[visitor].open(url)
        if response.status != 200:
            raise SystemExit(f"{CONTENDER}: {url} answered {response.status} ({visitor}).")
        return response


class Builder(Worker):
    def __init__(self) -> None:
        django.setup()
        call_command("migrate", run_syncdb=True, verbosity=0)
        import_module(f"{SITE}.content").generate()
        super().__init__()

    def finish(self) -> None:
        """Make the renditions and thumbnails, and give the planner its statistics."""
        for url in self.script.PAGES.values():
            self._open("anonymous", url)
        with connection.cursor() as cursor:
            cursor.execute("ANALYZE")


class Reference(Worker):
    """Renders any contender's database with nothing cached, and leaves it as it was."""

    def __init__(self) -> None:
        super().__init__()
        for signal in (request_started, request_finished):
            signal.disconnect(close_old_connections)

    def render(self, database: str, requests: list[tuple[str, str]]) -> list[str]:
        if connection.settings_dict["NAME"] != database:
            connection.close()
            connection.settings_dict["NAME"] = database
        cache.clear()
        browser, pages = self.visitors["anonymous"], self.script.PAGES
        with transaction.atomic():
            found = [browser.open(pages[page], cookies=cookies).comparable() for page, cookies in requests]
            transaction.set_rollback(True)
        return found


class Contender(Worker):
    def __init__(self) -> None:
        try:
            super().__init__()
            if CONTENDER == "fragments":
                engines["django"].from_string("{% load autocache %}")
        except (ImportError, ImproperlyConfigured, TemplateSyntaxError) as error:
            reason = str(error).splitlines()[0]
            raise SystemExit(f"{CONTENDER} cannot be set up: {reason}\nLeave it out with --only.") from None
        import_module(settings.ROOT_URLCONF)
        # Forked before any connection is open, which saves starting the site a second time.
        connection.close()
        context = get_context("fork")
        self.editor, far_end = context.Pipe()
        context.Process(target=self._edit_elsewhere, args=[far_end], daemon=True).start()
        self.redis = redis.Redis.from_url(os.environ["REDIS_URL"])
        self.serial = count()

    def _edit_elsewhere(self, pipe: Connection) -> None:
        self.editor.close()
        while True:
            try:
                number = pipe.recv()
            except EOFError:
                return
            try:
                self.script.CHANGES[number]()
            except Exception as error:
                pipe.send(traceback.format_exception_only(error)[0].splitlines()[0])
            else:
                pipe.send(None)

    def _small_read(self) -> Cost:
        return self.meter.measure(apps.get_model("auth.Group").objects.count)[1]

    def start(self) -> dict[str, list[str]]:
        if CONTENDER in QUERY_CACHES and all(self._small_read()["queries"] for _ in range(5)):
            raise SystemExit(f"{CONTENDER} does not cache a repeated query.\nLeave it out with --only.")
        if self.visitors["signed in"].submit(*self.script.SIGN_IN).status != 302:
            raise SystemExit(f"{CONTENDER}: signing in failed.")
        changes = [change.__name__.replace("_", " ") for change in self.script.CHANGES]
        return {"pages": list(self.script.PAGES), "counted": self.script.COUNTED_PAGES, "changes": changes}

    def visit(self, visits: list[tuple[str, str]]) -> list[Cost]:
        return [self._open(visitor, self.script.PAGES[page]).cost for visitor, page in visits]

    def revisit(self, visits: list[tuple[str, str]]) -> list[Cost]:
        """The median of as many requests as fit in 10 ms, since a hit is too short to time alone."""
        found = []
        for visit in visits:
            costs = self.visit([visit])
            while sum(cost["ms"] for cost in costs) < 10:
                costs += self.visit([visit])
            found.append(sorted(costs, key=lambda cost: cost["ms"])[(len(costs) - 1) // 2])
        return found

    def visit_anew(self, visits: list[tuple[str, str]]) -> list[Cost]:
        """Under a query string that is new, so that the page is a miss and its queries are not."""
        urls = [(visitor, self.script.PAGES[page]) for visitor, page in visits]
        return [
            self._open(visitor, f"{url}{'&' if '?' in url else '?'}visit={next(self.serial)}").cost
            for visitor, url in urls
        ]

    def visit_cold(self, visits: list[tuple[str, str]]) -> list[Cost]:
        found = []
        for visit in visits:
            self.redis.flushdb()
            # A local tier empties itself at the first read that finds the journal gone.
            self._small_read()
            found += self.visit([visit])
            if not found[-1]["queries"]:
                raise SystemExit(f"{CONTENDER} answered from a cache that should have been empty.")
            if CONTENDER in QUERY_CACHES:
                # A cache whose fills were never read might stop filling, and would then look cheap.
                profile, self.meter.profile = self.meter.profile, None
                self.visit([visit])
                self.meter.profile = profile
        return found

    def inspect(self, visits: list[tuple[str, str]]) -> list[dict[str, Any]]:
        """What each request does: for ours the quietest of three, to leave out periodic housekeeping."""
        tries = range(3 if CONTENDER in OURS else 1)
        return [
            min((self._inspect(*visit) for _ in tries), key=lambda seen: (len(seen["sql"]), seen["trips"]))
            for visit in visits
        ]

    def _inspect(self, visitor: str, page: str) -> dict[str, Any]:
        before = self.redis.info("stats")["total_reads_processed"]
        headers = self._open(visitor, self.script.PAGES[page]).headers
        return {
            "trips": self.redis.info("stats")["total_reads_processed"] - before - 1,
            "sql": list(map(str, self.meter.statements)),
            "cookies": [cookie.partition("=")[0] for cookie in headers.get_all("Set-Cookie", [])],
            "cache_control": headers.get("Cache-Control", ""),
            "cache_status": headers.get("Cache-Status", ""),
            "age": headers.get("Age"),
        }

    def edit(self, number: int) -> Cost:
        edit, fill = self.script.EDITS[number % len(self.script.EDITS)], Filler(number)
        return self.meter.measure(transaction.atomic(lambda: edit(fill)))[1]

    def change_elsewhere(self, number: int) -> str | None:
        """Returns the error, if there was one."""
        self.editor.send(number)
        return self.editor.recv()

    def read(self, visits: list[tuple[str, str]]) -> list[dict[str, Any]]:
        found = []
        for visitor, page in visits:
            cookies = self.visitors[visitor].cookies()
            response = self.visitors[visitor].open(self.script.PAGES[page])
            found.append({"cookies": cookies, "text": response.comparable(), **response.cost})
        return found

    def views_counted(self) -> int:
        with connection.cursor() as cursor:
            cursor.execute(self.script.COUNT_SQL)
            return int(cursor.fetchone()[0])

    def url(self, page: str) -> str:
        return self.script.PAGES[page]

    def start_profile(self) -> None:
        self.meter.profile = Profile()

    def end_profile(self, path: str | None) -> str:
        text = StringIO()
        stats, self.meter.profile = Stats(self.meter.profile, stream=text), None
        if path:
            stats.dump_stats(path)
        stats.sort_stats("tottime").print_stats(30)
        stats.sort_stats("cumulative").print_stats(60).print_stats("autocache_refs", 40)
        return text.getvalue()


def main() -> None:
    results, sys.stdout = sys.stdout, sys.stderr
    worker = {"builder": Builder, "reference": Reference}.get(CONTENDER, Contender)()
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(getattr(worker, name)(*arguments)), file=results, flush=True)


if __name__ == "__main__":
    main()
