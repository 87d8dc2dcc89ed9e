"""One call of a function, fragment or page: look its output up, or else record it and store it."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from math import inf
from typing import Any, Generic, TypeVar

from asgiref.sync import sync_to_async

from autocache_refs.entries.loader import Read
from autocache_refs.entries.modes import count
from autocache_refs.entries.read_through import Steps, pauses
from autocache_refs.entries.recording import SNAPSHOT, UNVOUCHED, Recording, Refusal, recorded_by, recording
from autocache_refs.entries.region import jittered
from autocache_refs.entries.tiers import Tiers, local_entry
from autocache_refs.rendering import circumstances, reports
from autocache_refs.rendering.circumstances import Question, Unanswerable
from autocache_refs.rendering.loader import OutputLoader, OutputRegion
from autocache_refs.rendering.needs import Needs, shorten
from autocache_refs.rendering.variants import Questions
from autocache_refs.rendering.witnesses import Stamps, Tokens
from autocache_refs.store.base import Item, StoreError
from autocache_refs.store.entry import Entry
from autocache_refs.support.keys import digest
from autocache_refs.support.logs import logger, warn

T = TypeVar("T")

MAX_QUESTIONS = 500
NO_CACHE = Refusal("the cache could not be used", lasting=False)


class Refused(Exception):
    def __init__(self, reason: str, detail: str = "", lasting: bool = True) -> None:
        self.refusal = Refusal(reason, detail, lasting)


class Output(ABC, Generic[T]):
    kind: str
    name: str  # as the toolbar and the dashboard show it
    group: str  # a digest. The calls of one group are likely to ask the same questions.
    identity: str  # with the answers to its questions, all that tells this call from others of its group

    def __init__(self, region: OutputRegion, timeout: float | None) -> None:
        self.region, self.timeout, self.outer = region, timeout, recording.get()
        self.answers: dict[Question, str] = {}  # as they were before rendering
        self.questions: Questions = ()
        self.entry: Entry | None = None
        self.tier, self.stored = "local", False
        self.refusal: Refusal | None = None
        self.active: Recording | None = None
        self.steps: Steps | None = None
        self.loader: OutputLoader | None = None
        self.witnessed: Tokens = {}

    # What each kind supplies.

    @abstractmethod
    def identify(self) -> None:
        """Set `group` and `identity`. May query, and may raise Refused."""

    @abstractmethod
    def pack(self, result: T, active: Recording) -> Any:
        """Plain values to store. Runs while still recording, so that what is lazy is seen. Raises Refused."""

    @abstractmethod
    def unpack(self, needs: Needs) -> T:
        """A result of this caller's own."""

    def ask(self, question: Question) -> str:
        with recorded_by(self.outer):
            return circumstances.answer(question)

    def questions_asked(self, active: Recording) -> set[Question]:
        """Raises Refused or Unanswerable."""
        if active.read_request:
            raise Refused("it read from the request, which is not among its arguments")
        if not circumstances.depend_on_managers(active):
            raise Refused(*UNVOUCHED)
        found = circumstances.questions_for(active, managers=True)
        for question in found:
            now = self.ask(question)
            if self.answers.setdefault(question, now) != now:
                raise Refused("it left the tenant or the connection changed", " ".join(question))
        return found

    def admit(self, key: str, output: Any) -> None:
        """Raises Refused."""

    def is_same(self, stored: Any, fresh: Any) -> bool:
        return bool(stored == fresh)

    def likely_witnesses(self) -> Stamps:
        """For a group that has not been rendered yet."""
        return {}

    def begin(self) -> None:
        """Rendering is about to be recorded."""

    # The way through. A caller waits for another's rendering once at most.

    def get(self, render: Callable[[], T]) -> T:
        if not self.look_up():
            for pause in pauses(self.region.store):
                time.sleep(pause)
                if not self._is_claimed():
                    break
            self.look_up(waited=True)
        if self.entry is not None:
            return self.unpack(Needs.of(self.entry))
        try:
            with recorded_by(self.active or self.outer):
                result = render()
        except BaseException as error:
            self._abandon(error)
            raise
        self._finish(result)
        return result

    async def aget(self, render: Callable[[], Awaitable[T]]) -> T:
        if not await sync_to_async(self.look_up)():
            for pause in pauses(self.region.store):
                await asyncio.sleep(pause)
                if not await sync_to_async(self._is_claimed)():
                    break
            await sync_to_async(self.look_up)(waited=True)
        if self.entry is not None:
            return self.unpack(Needs.of(self.entry))
        try:
            with recorded_by(self.active or self.outer):
                result = await render()
        except GeneratorExit:
            raise
        except BaseException as error:
            await sync_to_async(self._abandon)(error)
            raise
        await sync_to_async(self._finish)(result)
        return result

    def peek(self) -> T | None:
        self.look_up(only=True)
        return None if self.entry is None else self.unpack(Needs.of(self.entry))

    # Looking up.

    def look_up(self, *, waited: bool = False, only: bool = False) -> bool:
        """False if another caller is rendering it. With `only`, a miss prepares nothing."""
        try:
            if not waited:
                self.identify()
            token = recording.set(None)
            try:
                if (waited or not self._look_here()) and not self._go_down(waited, only):
                    self.region.counters.coalesced_waits += 1
                    return False
            finally:
                recording.reset(token)
        except Refused as refused:
            self.refusal = refused.refusal
        except Unanswerable as error:
            self.refusal = Refusal("there is no telling whose rows it would read", str(error))
        if self.entry is not None:
            self._report_hit(self.entry)
        elif self.refusal is None and not only:
            with recorded_by(None):
                self.witnessed = self.region.witnesses.take(self.group, self.likely_witnesses)
            self.active = Recording(self.region.store)
            self.begin()
        return True

    def _name(self, questions: Questions) -> str:
        answers = self.answers
        for question in questions:
            if question not in answers:
                answers[question] = self.ask(question)
        asked = [(question, answers[question]) for question in questions]
        return digest(f"{self.group}{asked}{self.identity}", 20)

    def _read(self, questions: Questions) -> Read:
        name = self._name(questions)
        return Read(questions, name, self.region.prefix + name)

    def _look_here(self) -> bool:
        region = self.region
        if (partition := region.partition) is None:
            return False
        for questions in region.variants.known(self.group):
            name = self._name(questions)
            if (slot := partition.slots.get(key := region.prefix + name)) is not None:
                # Its needs come first, because checking them can catch the tier up as well.
                needs = Needs.of(slot.entry)
                if (
                    not needs.mirrored
                    and needs.are_met(region.store)
                    and local_entry(region.loader, key, name) is slot.entry
                ):
                    self.entry, self.questions = slot.entry, questions
                    region.counters.local_hits += 1
                    return True
        return False

    def _go_down(self, waited: bool, only: bool) -> bool:
        reads = list(map(self._read, self.region.variants.latest(self.group, force=waited) or [()]))
        self.loader = self.region.loader_for_call()
        tiers = Tiers(self.loader)
        steps = self.steps = Steps(tiers, reads[:1])
        if len(reads) > 1 or only:
            steps.look_among(reads)
        if not only and all(read.entry is None for read in reads):
            steps.look_up(claim=not waited)
            if not steps.take_stamps(claim=not waited):
                return False
        if read := next((read for read in reads if read.entry is not None), None):
            self.entry, self.questions, self.tier = read.entry, read.value, read.tier
            steps.abandon()
            count(tiers, [read])
            if read.private and self.outer is not None:
                self.outer.confine(tiers.transactions)
        elif not only and not steps.fill.has(reads[0].stamps):
            self.refusal = NO_CACHE
        return True

    def _is_claimed(self) -> bool:
        with recorded_by(None):
            return self.steps is not None and self.steps.is_claimed()

    def _report_hit(self, entry: Entry) -> None:
        needs = Needs.of(entry)
        if (outer := self.outer) is not None:
            outer.depend(self.region.store, zip(entry.stamps, entry.tokens, strict=True))
            outer.expire_by(entry.expires_at)
            needs.report(outer)
        if reports.collected.get() is not None:
            stamps = [*entry.stamps, *(stamp for tokens in needs.elsewhere.values() for stamp in tokens)]
            reports.tell(
                reports.Report(self.kind, self.name, "hit", None, self.questions, stamps, needs.digests)
            )

    # Storing.

    def _finish(self, result: T) -> None:
        active, steps = self.active, self.steps
        try:
            if active is not None and steps is not None:
                with recorded_by(active):
                    output = self.pack(result, active)
                with recorded_by(None):
                    self._store(output, active, steps)
        except Refused as refused:
            self.refusal = refused.refusal
        except Unanswerable as error:
            self.refusal = Refusal("there is no telling whose rows it read", str(error))
        finally:
            self._end()

    def _store(self, output: Any, active: Recording, steps: Steps) -> None:
        active.fold()
        if active.refusal is not None:
            raise Refused(*active.refusal)
        if not active.transactions.issubset(steps.tiers.transactions):
            if steps.tiers.transactions:
                raise Refused(*SNAPSHOT)
            if objection := self.region.witnesses.objection(self.group, self.witnessed, active):
                raise Refused(*objection)
            active.transactions.clear()
        self.questions = tuple(sorted(self.questions_asked(active)))
        if len(self.questions) > MAX_QUESTIONS:
            raise Refused("it varies on too much", str(len(self.questions)))
        read, loader = self._read(self.questions), self.loader
        assert loader is not None
        self._compare(loader.mirrored.get(read.name), output, steps)
        self.admit(read.key, output)
        if refusal := shorten(active) or active.refusal:
            raise Refused(*refusal)
        if active.expires_at <= time.time():
            raise Refused("something it read has expired", lasting=False)
        read.private, loader.recorded = bool(active.transactions), (output, active)
        read.expires_at = min(active.expires_at, self._deadline())
        hints: list[Item] = self.region.variants.learn(self.group, self.questions, self.timeout)
        steps.missing = [read]
        steps.load()
        steps.store(*hints)
        self.stored = read.stored and steps.worked
        if not self.stored:
            raise Refused(*(NO_CACHE if not steps.worked else SNAPSHOT if read.private else UNVOUCHED))

    def _deadline(self) -> float:
        return inf if self.timeout is None else time.time() + jittered(self.timeout)

    def _compare(self, entry: Entry | None, output: Any, steps: Steps) -> None:
        if entry is None or self.is_same(Needs.of(entry).output, output):
            return
        try:
            # A write since the entry was made explains a difference.
            if self.region.store.validate([entry], {})[0] and Needs.of(entry).are_met(self.region.store):
                self.region.counters.mismatches += 1
                warn("A valid entry of the %s %s differs from what was just rendered.", self.kind, self.name)
        except StoreError:
            self.region.counters.cache_errors += 1

    def _abandon(self, error: BaseException) -> None:
        self.refusal = Refusal("it raised an exception", type(error).__name__)
        self._end()

    def _end(self) -> None:
        active, steps = self.active, self.steps
        if steps is None:
            self.region.counters.cache_disabled += 1
        else:
            with recorded_by(None):
                steps.abandon()
                count(steps.tiers, steps.missing[:1])
        if active is not None:
            active.fold()
            if self.outer is not None:
                self.outer.include(active)
        if self.outer is not None:
            self.outer.expire_by(self._deadline())
        if self.refusal is not None:
            logger.debug("The %s %s was not stored: %s. %s", self.kind, self.name, *self.refusal[:2])
        stamps = [stamp for tokens in active.tokens.values() for stamp in tokens] if active else []
        outcome, keys = "stored" if self.stored else "not stored", list(active.values) if active else []
        limit = self.region.store.max_members * 2
        reports.tell(
            reports.Report(
                self.kind, self.name, outcome, self.refusal, self.questions, stamps[:limit], keys[:limit]
            )
        )
