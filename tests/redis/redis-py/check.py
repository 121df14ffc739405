"""Uses two members through redis-py, with its default settings."""

import asyncio
import sys
from concurrent.futures import ThreadPoolExecutor

import redis
import redis.asyncio

ports = [int(port) for port in sys.argv[1:]]
one, other = (redis.Redis("127.0.0.1", port) for port in ports)


def failure(action):
    try:
        action()
    except redis.RedisError as error:
        return error
    raise AssertionError("it did not fail")


def pipelines():
    # A pipeline is a transaction unless it is told otherwise.
    assert one.pipeline().set("a", 1).incr("a").get("a").execute() == [True, 2, b"2"]
    assert other.pipeline(transaction=False).incr("a").getdel("a").get("a").execute() == [3, b"3", None]
    assert "not an integer" in str(failure(one.pipeline().set("a", "x").incr("a").set("b", 1).execute))
    assert "wrong number" in str(failure(one.pipeline().set("b", 2).execute_command("GET").execute))
    assert other.mget("a", "b") == [b"x", b"1"]


def strings():
    assert one.ping() and one.info()["loading"] == 0
    assert one.set("s", "ohmytext", ex=100, nx=True) and other.set("s", "x", nx=True) is None
    assert other.expire("s", 200, gt=True) and 100 < one.ttl("s") <= 200
    assert one.getex("s", persist=True) == b"ohmytext" and other.ttl("s") == -1
    assert one.msetnx({"t": "mynewtext"}) and other.lcs("s", "t") == b"mytext"
    assert [one.incrbyfloat("f", 0.1), other.incrbyfloat("f", 0.2)] == [0.1, 0.3]


def watches():
    with one.pipeline() as pipe:
        pipe.watch("n")
        other.set("n", 0)
        pipe.multi()
        assert isinstance(failure(pipe.set("n", 99).execute), redis.WatchError)

    def increment(pipe):
        value = int(pipe.get("n"))
        pipe.multi()
        pipe.set("n", value + 1)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda client: client.transaction(increment, "n"), [one, other] * 20))
    assert one.get("n") == b"40"


def scans():
    keys = {f"key:{number}".encode() for number in range(300)}
    one.mset(dict.fromkeys(keys, 1))
    assert sorted(other.scan_iter("key:*")) == sorted(keys)
    assert one.flushdb() and other.dbsize() == 0 and one.flushall(asynchronous=True)


async def with_asyncio():
    async with redis.asyncio.Redis(host="127.0.0.1", port=ports[0]) as client:
        assert await client.pipeline().set("a", 1).incr("a").execute() == [True, 2]


pipelines()
strings()
watches()
scans()
asyncio.run(with_asyncio())
print("passed")
