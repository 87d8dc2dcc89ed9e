"""Working out the servers behind a backend, from its own clients."""

from collections.abc import Callable
from inspect import iscoroutinefunction
from typing import Any

from autocache_refs.internals.framework import redis_cache_client
from autocache_refs.store.backends import build
from autocache_refs.store.redis.cluster import Cluster, survey
from autocache_refs.store.redis.nodes import Node, SentinelNode, with_timeouts
from autocache_refs.store.redis.topology import Shards, Topology
from autocache_refs.support.conf import config


def discover(alias: str, marker_key: str, on_move: Callable[[], None]) -> Topology:
    def node(pool: Any) -> Node:
        kind = SentinelNode if hasattr(pool, "sentinel_manager") else Node
        return kind(pool, config().SOCKET_TIMEOUT, marker_key, on_move)

    backend = build(alias)
    wrapper = getattr(backend, "client", None) or redis_cache_client(backend)
    if shards := getattr(wrapper, "_serverdict", None) or getattr(wrapper, "_server_dict", None):
        nodes = {name: node(each.connection_pool) for name, each in shards.items()}
        return Shards(nodes, wrapper.get_server_name)
    seed = node(_primary_pool(wrapper))
    if isinstance(seed, SentinelNode):
        return Topology(seed)
    if (layout := survey(seed)) is not None:
        return Cluster(seed, layout)
    with seed.link():  # so that it is known what the server allows before a script is sent
        return Topology(seed)


def _primary_pool(wrapper: Any) -> Any:
    factory: Any = getattr(wrapper, "connection_factory", None)
    if iscoroutinefunction(wrapper.get_client):  # django-valkey's async backend
        return factory.get_connection_pool(factory.make_connection_params(wrapper._server[0]))
    for name in ("base_client_cls", "redis_client_cls"):
        if hasattr(getattr(factory, name, None), "get_default_node"):
            # A cluster's client connects as it is made.
            options = with_timeouts(getattr(factory, f"{name}_kwargs"), config().SOCKET_TIMEOUT)
            setattr(factory, f"{name}_kwargs", options)
    client = wrapper.get_client(write=True)
    if hasattr(client, "get_default_node"):
        get = getattr(client, "get_redis_connection", None) or client.get_valkey_connection
        client = get(client.get_default_node())
    return client.connection_pool
