"""Random requests, good and bad, whose replies depend neither on timing nor on the processor."""

import itertools

# In seconds since 1970. Absolute deadlines are after it, or have passed. Relative ones are before it.
FAR_FUTURE = 8_000_000_000

LARGEST = 2**63 - 1
KEYS = ["a", "b", "ab", "a*", "", b"\xff\r\n"]
# These hold only numbers that binary fractions give exactly.
FLOAT_KEYS = ["f", "g"]
NOT_INTEGERS = ["", "x", "+1", "01", "-0", "1.0", " 1", LARGEST + 1]


class Requests:
    def __init__(self, chance):
        self._chance, self._pick = chance, lambda *choices: chance.choice(choices)
        # No lifetime is used twice, or GT and LT would depend on the clock.
        self._lifetimes = itertools.cycle(chance.sample(range(10_000, 500_000_000, 10_000), 20_000))

    def any(self):
        """One request, or a few that belong together."""
        name, *arguments = self._well_formed()
        if self._chance.random() < 0.04 and name not in ("MSET", "MSETNX"):
            arguments = self._pick(arguments[:-1], [*arguments, "extra"], [])
        if name in ("SET", "GETEX") and {"EXAT", "PXAT"} & set(arguments):
            # Redis keeps a key whose deadline had passed already, until something looks at it.
            return [[name, *arguments], ["EXISTS", arguments[0]]]
        return [[name, *arguments]]

    def pattern(self):
        return self._pick("*", "a*", "?", "[a-f]", "[^a]*", "a\\*", "*b", "")

    def _well_formed(self):
        pick, key, value, integer, time = self._pick, self._key, self._value, self._integer, self._time
        any_key = pick(*KEYS, *FLOAT_KEYS)
        kinds = [
            (6, lambda: [pick("GET", "get", "STRLEN", "TYPE", "GETDEL", "PERSIST"), any_key]),
            (5, lambda: [pick("TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME"), any_key]),
            (3, lambda: [pick("MGET", "EXISTS", "DEL", "UNLINK"), any_key, *self._some(key)]),
            (8, lambda: ["SET", key(), value(), *self._options("NX", "XX", "GET", "KEEPTTL", "keepttl")]),
            (3, lambda: ["GETEX", any_key, *self._options("PERSIST", "persist")]),
            (4, lambda: [pick("SETNX", "GETSET", "APPEND"), key(), value()]),
            (1, lambda: ["SETEX", key(), time("EX"), value()]),
            (1, lambda: ["PSETEX", key(), time("PX"), value()]),
            (2, lambda: [pick("MSET", "MSETNX"), key(), value(), *pick([], [key()], [key(), value()])]),
            (2, lambda: [pick("INCR", "DECR"), key()]),
            (2, lambda: [pick("INCRBY", "DECRBY"), key(), integer()]),
            (
                2,
                lambda: [
                    "INCRBYFLOAT",
                    pick(*FLOAT_KEYS),
                    pick(0.5, -2.25, "1e3", "+.125", 7, "x", "", "inf"),
                ],
            ),
            (3, lambda: [pick("GETRANGE", "SUBSTR"), key(), integer(), integer()]),
            (2, lambda: ["SETRANGE", key(), pick(-1, 0, 1, 4, 20, "x"), value()]),
            (2, lambda: ["LCS", key(), key(), *itertools.chain(*self._some(self._lcs_option))]),
            (6, lambda: self._expire(any_key)),
            (2, lambda: pick(["DBSIZE"], ["KEYS", self.pattern()], ["PING"], ["ECHO", value()])),
            (0.4, lambda: [pick("FLUSHALL", "FLUSHDB"), *pick([], ["ASYNC"], ["sync"], ["x"])]),
            (2, lambda: ["WATCH", any_key, *pick([], [key()])]),
            (3, lambda: ["MULTI"]),
            (1, lambda: pick(["EXEC"], ["DISCARD"], ["UNWATCH"], ["NOTHING", "at", "all"])),
        ]
        weights, makers = zip(*kinds, strict=True)
        return self._chance.choices(makers, weights)[0]()

    def _some(self, make):
        return [make() for _ in range(self._pick(0, 0, 1, 1, 2, 3))]

    def _key(self):
        return self._pick(*KEYS)

    def _value(self):
        letters = "".join(self._chance.choices("abc", k=self._chance.randint(0, 12)))
        return self._pick(letters, letters, self._integer(), b"\0\xff\r\n")

    def _integer(self):
        rare = self._pick(LARGEST, -LARGEST, -LARGEST - 1, *NOT_INTEGERS)
        return self._chance.randint(-12, 12) if self._chance.random() < 0.8 else rare

    def _time(self, unit):
        if self._chance.random() < 0.2:
            too_late = {"EX": LARGEST // 1000, "PX": LARGEST, "EXAT": LARGEST, "PXAT": LARGEST + 1}[unit]
            return self._pick(0, -1, -LARGEST, too_late, self._pick(*NOT_INTEGERS))
        per_second = 1000 if unit.startswith("P") else 1
        if unit.endswith("AT"):
            return self._pick(1, *[FAR_FUTURE * per_second + step for step in (0, 1, 499, 500, 1000)])
        return next(self._lifetimes) * per_second

    def _options(self, *flags):
        def option():
            unit = self._pick("EX", "PX", "EXAT", "PXAT")
            return self._pick([self._pick(*flags)], [unit, self._time(unit)])

        return itertools.chain(*self._some(option))

    def _expire(self, key):
        units = {"EXPIRE": "EX", "PEXPIRE": "PX", "EXPIREAT": "EXAT", "PEXPIREAT": "PXAT"}
        name = self._pick(*units)
        return [name, key, self._time(units[name]), *self._some(lambda: self._pick("NX", "XX", "GT", "lt"))]

    def _lcs_option(self):
        return self._pick(
            ["LEN"], ["IDX"], ["idx"], ["WITHMATCHLEN"], ["MINMATCHLEN", self._pick(-1, 2, "x")]
        )
