"""The same requests go to the store and to a real Redis, and the replies must be equal."""

import os
import random
import subprocess

import pytest

from harness import require
from random_requests import FAR_FUTURE, Requests
from wire import OK, QUEUED

STEPS = 2000

# The two servers get a request at different moments. Random deadlines are further apart than this.
SLACK_SECONDS = 40


@pytest.fixture
def redis_socket(tmp_path, need):
    # Debian's redis-server is a link to this program of redis-tools, which goes by the name that it is given.
    program = need("redis-server", "redis-check-rdb")
    version = subprocess.check_output(["redis-server", "--version"], executable=program, text=True)
    require(" v=7.0." in version, f"Redis 7.0, not {version}")
    path = tmp_path / "redis"
    command = ["redis-server", "--port", "0", "--unixsocket", path, "--save", "", "--databases", "1"]
    with subprocess.Popen(command, executable=program, cwd=tmp_path, stdout=subprocess.DEVNULL) as server:
        yield path
        server.kill()


def agree(request, ours, theirs):
    name = str(request[0]).upper()
    if name == "KEYS" and isinstance(ours, list) and isinstance(theirs, list):
        return sorted(ours) == sorted(theirs)
    if name in ("TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME") and type(ours) is type(theirs) is int:
        per_second = 1000 if name.startswith("P") else 1
        was_given_exactly = name.endswith("TIME") and theirs >= FAR_FUTURE * per_second
        if min(ours, theirs) >= 0 and not was_given_exactly:
            return abs(ours - theirs) <= SLACK_SECONDS * per_second
    return ours == theirs


class Pair:
    """A connection to each server."""

    def __init__(self, ours, theirs):
        self.ours, self.theirs, self.queue = ours, theirs, None

    def check(self, requests):
        replies = zip(requests, self.ours.pipeline(requests), self.theirs.pipeline(requests), strict=True)
        for request, ours, theirs in replies:
            if request == ["EXEC"] and isinstance(ours, list) and isinstance(theirs, list):
                equal = all(agree(*each) for each in zip(self.queue, ours, theirs, strict=True))
            else:
                equal = agree(request, ours, theirs)
            assert equal, f"{request} after {self.queue}: the store says {ours}, and Redis {theirs}"
            if theirs == QUEUED:
                self.queue.append(request)
            elif request == ["MULTI"] and theirs == OK:
                self.queue = []
            elif request[0] == "EXEC" or request == ["DISCARD"]:
                self.queue = None


@pytest.fixture
async def pairs(dev, connect, redis_socket):
    """Two of them, on different members."""
    members = await dev("--replicas", "2").members()
    return [Pair(await connect(member), await connect(redis_socket)) for member in members]


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("seed", range(int(os.environ.get("REDIS_SEEDS", 2))))
def test_random_requests_get_the_replies_of_redis(pairs, protocol, seed):
    chance = random.Random(f"{protocol} {seed}")
    requests = Requests(chance)
    for pair in pairs:
        pair.ours(["HELLO", protocol])
        pair.theirs(["HELLO", protocol])
    for _ in range(STEPS):
        pair = chance.choice(pairs)
        if pair.queue is not None and chance.random() < 0.3:
            pair.check([["EXEC"]])
        elif pair.queue is None and chance.random() < 0.02:
            options = ["MATCH", requests.pattern(), "COUNT", chance.choice([1, 3, 1000])]
            options += chance.choice([[], ["TYPE", "string"], ["TYPE", "hash"]])
            assert sorted(pair.ours.scan(*options)) == sorted(set(pair.theirs.scan(*options))), options
        else:
            pair.check([request for _ in range(chance.randint(1, 3)) for request in requests.any()])


def test_random_patterns_match_the_keys_that_they_match_in_redis(pairs):
    chance = random.Random(1)

    def word(longest):
        return "".join(chance.choices("aabbc*?[]^-\\", k=chance.randint(1, longest)))

    pairs[0].check([["SET", word(4), 1] for _ in range(200)])
    for _ in range(30):
        pairs[0].check([["KEYS", word(7)] for _ in range(100)])


def test_rare_requests_get_the_replies_of_redis(pairs):
    script = f"""
        SET f 10.50; INCRBYFLOAT f 0.1; INCRBYFLOAT f -5; SET f 5.0e3; INCRBYFLOAT f 2.0e2
        INCRBYFLOAT g 0.1; INCRBYFLOAT g 0.2; INCRBYFLOAT g -0.3; INCRBYFLOAT g 1e18; INCRBYFLOAT g inf
        SET t text; INCRBYFLOAT t 1; SETRANGE t 536870912 x; SETRANGE t 9223372036854775807 x
        SET t 1 PXAT {FAR_FUTURE}499; EXPIRETIME t; PEXPIREAT t {FAR_FUTURE}500; EXPIRETIME t
        PEXPIREAT t {FAR_FUTURE}500 GT; PEXPIREAT t {FAR_FUTURE}500 LT; EXPIRE t 100; TTL t
        SCAN x; SCAN 0 COUNT 0; SCAN 0 COUNT x; SCAN 0 COUNT; SCAN 0 NOTHING 1; SCAN
        SELECT 0; SELECT 1; SELECT x; SELECT; HELLO 4; HELLO x; HELLO 3 NOTHING; HELLO 3 SETNAME
        CLIENT; CLIENT GETNAME; CLIENT SETNAME é; CLIENT SETNAME; CLIENT ID 1
        CLIENT MAINT_NOTIFICATIONS ON moving-endpoint-type internal-ip
        MULTI; CLIENT SETNAME me; SELECT 1; CLIENT GETNAME; UNWATCH; PING; EXEC
        MULTI; CLIENT NOTHING; EXEC; MULTI; EXEC
        {"x" * 200} {"y" * 100} {"z" * 100} more
    """
    pairs[0].check([request.split() for request in script.strip().replace("\n", ";").split(";")])


def test_hello_and_info_have_the_shape_that_they_have_in_redis(pairs):
    ours, theirs = pairs[0].ours, pairs[0].theirs
    pairs[0].check([["INFO", "keyspace"], ["MSET", "a", 1, "b", 2], ["INFO", "KEYSPACE", "cluster"]])
    pairs[0].check([["INFO", "nothing"]])
    shared = {b"loading:0", b"role:master", b"redis_mode:standalone", b"# Server"}
    assert shared <= set(ours("INFO").split(b"\r\n")) & set(theirs("INFO").split(b"\r\n"))

    hellos = [client("HELLO 3 SETNAME me") for client in (ours, theirs)]
    assert hellos[0][b"id"] == ours("CLIENT ID")
    shapes = [[(name, type(value)) for name, value in hello.items()] for hello in hellos]
    assert shapes[0] == shapes[1]
    pairs[0].check([["CLIENT", "GETNAME"], ["GET", "nothing"]])
