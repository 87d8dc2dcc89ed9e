"""The eviction policies: one contract for all, then the order in which each evicts."""

import gc
import random
import sys
from collections import Counter
from itertools import accumulate, count
from math import inf

import pytest

from autocache_refs.store.entry import Entry
from autocache_refs.store.eviction import DEFAULT_POLICY, POLICIES, policy_class
from autocache_refs.store.eviction.deadlines import TICKS_PER_SECOND
from autocache_refs.store.eviction.sampling import SAMPLES
from autocache_refs.store.local import LocalTier, Partition, footprint
from autocache_refs.support.counters import Counters
from autocache_refs.support.validators import Expected
from tests.support.servers import missing


class Newest:
    """A user's class, with no base and no hook."""

    def __init__(self):
        self.keys = {}

    def on_insert(self, key):
        self.keys[key] = None

    def on_access(self, key):
        assert key in self.keys

    def on_remove(self, key):
        del self.keys[key]

    def evict(self):
        return self.keys.popitem()[0]


every_policy = pytest.mark.parametrize("name", POLICIES)
every_policy_and_a_users = pytest.mark.parametrize("name", [*POLICIES, f"{__name__}.Newest"])


class Cache:
    """Calls a policy as the tier does, and fails if it evicts a key that is not resident."""

    def __init__(self, name, capacity=inf):
        self.policy, self.capacity, self.resident = policy_class(name)(), capacity, set()

    def read(self, key, deadline=inf):
        if key in self.resident:
            self.policy.on_access(key)
            return True
        while len(self.resident) >= self.capacity:
            self.evict()
        self.resident.add(key)
        self.policy.on_insert(key)
        if hasattr(self.policy, "set_deadline"):
            self.policy.set_deadline(key, deadline)
        return False

    def remove(self, key):
        if key in self.resident:
            self.resident.remove(key)
            self.policy.on_remove(key)

    def evict(self):
        key = self.policy.evict()
        self.resident.remove(key)
        return key

    def drain(self):
        return [self.evict() for _ in range(len(self.resident))]


def operations(seed, keys, length):
    """Spells of growth and of shrinkage, as a budget in bytes brings about."""
    rng = random.Random(seed)
    for step in range(length):
        weights = (12, 1, 1) if step // 200 % 3 else (2, 2, 3)
        deadline = rng.choice([inf, 7.0, rng.uniform(0, 5), rng.uniform(0, 1e8)])
        yield (
            rng.choices(["read", "remove", "evict"], weights)[0],
            str(int(keys * rng.random() ** 2)),
            deadline,
        )


def apply(cache, action, key, deadline):
    if action == "read":
        cache.read(key, deadline)
    elif action == "remove":
        cache.remove(key)
    elif cache.resident:
        return cache.evict()
    return None


# Choosing a policy


def test_the_ten_names_are_ten_classes():
    names = ["lru", "lfu", "fifo", "random", "ttl", "sampled_lru", "slru", "2q", "clock", "sieve"]
    assert len({policy_class(name) for name in names}) == 10
    assert DEFAULT_POLICY in POLICIES.values()


@pytest.mark.parametrize("spelling", ["SLRU", "segmented_lru", "Segmented LRU", "segmented-lru"])
def test_other_spellings(spelling):
    assert policy_class(spelling) is POLICIES["slru"]


def test_a_users_class_or_its_path():
    assert policy_class(Newest) is policy_class(f"{__name__}.Newest") is Newest


@pytest.mark.parametrize("choice", ["arc", "", ".lru", "..lru", "no.Such", "math.pi", dict, Newest(), None])
def test_anything_else_is_refused_with_the_choices(choice):
    with pytest.raises(Expected, match=r"'sieve'.*on_access"):
        policy_class(choice)


# The contract


@every_policy_and_a_users
@pytest.mark.parametrize("keys", [1, 3, 20, 300])
def test_each_resident_key_is_evicted_once_and_no_other(name, keys):
    cache = Cache(name)
    for operation in operations(keys, keys, 3000):
        apply(cache, *operation)
    resident = sorted(cache.resident)
    assert sorted(cache.drain()) == resident
    cache.read("again")
    assert cache.drain() == ["again"]


@every_policy
def test_a_subclass_sees_every_read_and_evicts_alike(name):
    reads = []

    class Watching(POLICIES[name]):
        def on_access(self, key):
            reads.append(key)
            super().on_access(key)

    plain, watched, hits = Cache(name, 8), Cache(Watching, 8), []
    for _, key, _ in operations(1, 30, 500):
        plain.read(key)
        if watched.read(key):
            hits.append(key)
    assert reads == hits != []
    assert watched.drain() == plain.drain()


@every_policy
def test_the_applications_random_sequence_is_left_alone(name):
    before, cache = random.getstate(), Cache(name, 10)
    for key in range(50):
        cache.read(str(key))
    assert random.getstate() == before


@every_policy_and_a_users
def test_through_the_tier(name, caplog):
    rng, tier, counters = random.Random(2), LocalTier(40_000), Counters()
    options = {"max_age": None, "promotion": "always", "eviction": policy_class(name)}
    partitions = [tier.add(size, Partition(tier, counters, size=size, **options)) for size in (20_000, None)]
    valid, hits = {}, 0
    for _ in range(1500):
        partition, key, roll = rng.choice(partitions), str(int(60 * rng.random() ** 2)), rng.random()
        if roll < 0.1:
            tier.drop([key])
            valid.pop(key, None)
        elif roll < 0.15:
            partition.get(key, inf)  # expires it
        elif roll < 0.95 and (found := partition.get(key, 0)):
            assert found is valid[key][partition]
            hits += 1
        else:
            entry = Entry([], stamps=(key,), size=rng.choice([0, 100, 3000]))
            partition.admit(key, entry, rng.choice([60, 600, inf]), tier.clock)
            assert partition.get(key, 0) is entry
            valid.setdefault(key, {})[partition] = entry
        assert partition.used == sum(footprint(key, slot.entry) for key, slot in partition.slots.items())
        assert partition.used <= partition.budget
        assert tier.used <= tier.budget
    assert min(hits, counters.evictions) > 100
    assert not caplog.records
    for partition in partitions:
        assert {partition.policy.evict() for _ in partition.slots} == set(partition.slots)


@pytest.mark.parametrize(
    ("choice", "left"), [("fifo", "bcd"), ("lru", "acd"), ("ttl", "abd"), (Newest, "abd")]
)
def test_the_tier_evicts_what_the_policy_says(choice, left):
    tier = LocalTier(3 * footprint("a", Entry([])))
    options = {"size": None, "max_age": None, "promotion": "always", "eviction": policy_class(choice)}
    partition = tier.add("only", Partition(tier, Counters(), **options))
    for key, lifetime in [("a", inf), ("b", 600), ("c", 60), ("d", 1)]:
        partition.admit(key, Entry([]), lifetime, tier.clock)
        partition.get("a", 0)
    assert sorted(partition.slots) == list(left)


def steps_per_operation(name, size):
    """Python lines run, plus keys hashed or compared, which shows a search inside a built-in too."""
    steps = count()

    class Key(str):
        def __hash__(self):
            return str.__hash__(self)

        def __eq__(self, other):
            return str.__eq__(self, other)

    def trace(frame, event, arg):
        next(steps)
        return trace

    def profile(frame, event, builtin):
        # These can step through a container without touching a key, so no count would show them.
        assert event != "c_call" or builtin.__name__ not in {"iter", "next", "insert", "copy", "sorted"}

    rng, cache = random.Random(3), Cache(name, size)
    keys = [Key(number) for number in range(2 * size)]
    # Every key marked and then a full sweep; churn; many reads of one key; and a drain.
    script = [("read", key) for key in keys[:size] * 2 + keys[size:]]
    script += [(rng.choice(["read", "read", "remove"]), rng.choice(keys)) for _ in range(3 * size)]
    script += [("read", keys[0])] * size + [("evict", None)] * size
    script = [(action, key, rng.uniform(0, 1e4)) for action, key in script]
    tracer, profiler = sys.gettrace(), sys.getprofile()
    sys.settrace(trace)
    sys.setprofile(profile)
    try:
        for operation in script:
            apply(cache, *operation)
    finally:
        sys.settrace(tracer)
        sys.setprofile(profiler)
    return next(steps) / len(script)


@every_policy
def test_work_does_not_grow_with_the_resident_count(name):
    assert steps_per_operation(name, 512) < 1.1 * steps_per_operation(name, 64)


def test_the_step_count_notices_a_search():
    class Searching(Newest):
        def on_access(self, key):
            list(self.keys).index(key)

    assert steps_per_operation(Searching, 128) > 2 * steps_per_operation(Searching, 16)


def references_held(policy):
    seen, waiting, total = set(), [policy], 0
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not isinstance(item, type):
            seen.add(id(item))
            held = gc.get_referents(item)
            # A dict of strings does not report its keys to the collector.
            total += len(item) if isinstance(item, dict) else len(held)
            waiting += held
    return total


@every_policy
@pytest.mark.parametrize("leaving", ["remove", "evict"])
def test_memory_follows_the_resident_count(name, leaving):
    rng, cache = random.Random(4), Cache(name, 500)
    empty = references_held(cache.policy)
    for _ in range(6000):
        cache.read(str(int(20_000 * rng.random() ** 4)), rng.uniform(0, 1e6))
    for key in sorted(cache.resident):
        if len(cache.resident) in (500, 50, 5):
            assert references_held(cache.policy) <= empty + 10 * len(cache.resident)
        apply(cache, leaving, key, None)
    assert references_held(cache.policy) <= empty + 5


# The order of eviction, against slow and plain models


class Model:
    """Keys in a list, oldest first, with what is known of each."""

    def __init__(self):
        self.keys, self.reads, self.read_at, self.deadlines, self.time = [], {}, {}, {}, count()

    def on_insert(self, key):
        self.keys.append(key)
        self.reads[key], self.read_at[key] = 0, next(self.time)

    def set_deadline(self, key, deadline):
        self.deadlines[key] = deadline if deadline == inf else int(deadline * TICKS_PER_SECOND)

    def on_access(self, key):
        self.reads[key] += 1
        self.read_at[key] = next(self.time)

    def on_remove(self, key):
        self.keys.remove(key)

    def evict(self):
        key = self.choose()
        self.on_remove(key)
        return key


class FIFOModel(Model):
    def choose(self):
        return self.keys[0]


class LRUModel(Model):
    def choose(self):
        return min(self.keys, key=self.read_at.get)


class LFUModel(Model):
    def choose(self):
        return min(self.keys, key=lambda key: (self.reads[key], self.read_at[key]))


class TTLModel(Model):
    def choose(self):
        return min(self.keys, key=self.deadlines.get)


class ClockModel(Model):
    def choose(self):
        while self.reads[self.keys[0]]:
            self.reads[self.keys[0]] = 0
            self.keys.append(self.keys.pop(0))
        return self.keys[0]


class SieveModel(Model):
    hand = 0

    def on_remove(self, key):
        self.hand -= self.keys.index(key) < self.hand
        super().on_remove(key)
        self.hand %= len(self.keys) or 1

    def choose(self):
        while self.reads[self.keys[self.hand]]:
            self.reads[self.keys[self.hand]] = 0
            self.hand = (self.hand + 1) % len(self.keys)
        return self.keys[self.hand]


MODELS = {
    "fifo": FIFOModel,
    "lru": LRUModel,
    "lfu": LFUModel,
    "ttl": TTLModel,
    "clock": ClockModel,
    "sieve": SieveModel,
}


@pytest.mark.parametrize(
    ("name", "keys"), [*((name, keys) for name in MODELS for keys in (4, 40, 400)), ("sampled_lru", SAMPLES)]
)
def test_victims_are_the_models(name, keys):
    cache, model = Cache(name), Cache(MODELS.get(name, LRUModel))
    for operation in operations(5, keys, 2400):
        assert apply(cache, *operation) == apply(model, *operation)
    assert cache.drain() == model.drain()


def test_ttl_takes_any_deadline():
    cache = Cache("ttl")
    for key, deadline in [("e", 1e300), ("f", inf), ("d", 4e9), ("c", 0.02), ("a", -5.0), ("b", 0.01)]:
        cache.read(key, deadline)
    assert cache.drain() == list("abcdef")


@pytest.mark.parametrize(("name", "draws"), [("random", 1), ("sampled_lru", SAMPLES)])
def test_victims_are_the_oldest_of_uniform_draws(name, draws):
    rng, cache, by_age, tenths = random.Random(6), Cache(name), [], Counter()
    for key in map(str, range(10_099)):
        cache.read(key)
        by_age.append(key)
        by_age.append(by_age.pop(rng.randrange(len(by_age))))
        cache.read(by_age[-1])
        if len(by_age) == 100:
            rank = by_age.index(cache.evict())
            del by_age[rank]
            tenths[rank // 10] += 1
    expected = [(1 - tenth / 10) ** draws - (1 - (tenth + 1) / 10) ** draws for tenth in range(10)]
    assert [tenths[tenth] / tenths.total() for tenth in range(10)] == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize(("name", "kept"), [("lfu", 5), ("slru", 5), ("2q", 5), ("sieve", 5), ("lru", 0)])
def test_hot_keys_through_a_scan(name, kept):
    cache, hot, cold = Cache(name, 40), set("abcde"), map(str, count())
    for _ in range(30):
        for key in [*sorted(hot), next(cold), next(cold), next(cold)]:
            cache.read(key)
    for _ in range(500):
        cache.read(next(cold))
    assert len(hot & cache.resident) == kept


# Against libcachesim, with entries of one size

# TTL has no counterpart, but it is FIFO when all lifetimes are equal.
COUNTERPARTS = {
    "lru": "LRU",
    "lfu": "LFU",
    "fifo": "FIFO",
    "ttl": "FIFO",
    "2q": "TwoQ",
    "clock": "Clock",
    "sieve": "Sieve",
}


def skewed(rng, capacity):
    weights = list(accumulate(rank**-0.9 for rank in range(1, 10 * capacity + 1)))
    return rng.choices(range(1, 10 * capacity + 1), cum_weights=weights, k=3000)


def scan(rng, capacity):
    return [10**6 + i if i % 1000 >= 700 else key for i, key in enumerate(skewed(rng, capacity))]


def loop(rng, capacity):
    """Loops both shorter and longer than the cache."""
    trace = []
    while len(trace) < 3000:
        trace += [*range(1, rng.randint(capacity // 2, 2 * capacity) + 1)] * 3
    return trace


every_trace = pytest.mark.parametrize("build", [skewed, scan, loop])


@pytest.fixture(scope="module")
def libcachesim():
    try:
        import libcachesim
    except ImportError:
        missing("libcachesim is not installed")
    return libcachesim


def their_misses(libcachesim, algorithm, capacity, trace):
    cache = getattr(libcachesim, algorithm)(capacity, hashpower=12)
    return [i for i, key in enumerate(trace) if not cache.get(libcachesim.Request(obj_id=key, obj_size=1))]


def our_misses(name, capacity, trace):
    cache = Cache(name, capacity)
    return [i for i, key in enumerate(trace) if not cache.read(str(key), deadline=60 + i / 300)]


@every_trace
@pytest.mark.parametrize("capacity", [4, 10, 63, 200])
@pytest.mark.parametrize("name", COUNTERPARTS)
def test_the_same_requests_miss_in_libcachesim(libcachesim, name, capacity, build):
    trace = build(random.Random(capacity), capacity)
    misses = our_misses(name, capacity, trace)
    assert misses == their_misses(libcachesim, COUNTERPARTS[name], capacity, trace)
    assert capacity < len(misses) < len(trace)


@every_trace
@pytest.mark.parametrize("capacity", [4, 12, 64, 200])
def test_slru_misses_the_same_requests_once_filled(libcachesim, capacity, build):
    """libcachesim uses its capacity from the first request, and a policy learns it at the first eviction.

    So the trace begins by filling the cache with no hit. The capacities divide by four because
    libcachesim otherwise evicts during a hit, which `on_access` cannot do.
    """
    trace = [*range(capacity, 0, -1), 10**7, *build(random.Random(capacity), capacity)]
    misses = our_misses("slru", capacity, trace)
    assert misses == their_misses(libcachesim, "SLRU", capacity, trace)
    assert capacity + 1 < len(misses) < len(trace)


@every_trace
@pytest.mark.parametrize("capacity", [12, 64, 200])
def test_slru_is_close_from_a_cold_start(libcachesim, capacity, build):
    trace = build(random.Random(capacity), capacity)
    theirs = their_misses(libcachesim, "SLRU", capacity, trace)
    assert len(our_misses("slru", capacity, trace)) == pytest.approx(len(theirs), abs=0.005 * len(trace))
