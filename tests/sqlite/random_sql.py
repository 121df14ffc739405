"""Seeded random calls for a connection. No statement depends on the time or on SQLite's own randomness."""

import inside

SCHEMA = """
    CREATE TABLE items (id INTEGER PRIMARY KEY, tag UNIQUE, size CHECK (size < 900), data);
    CREATE TABLE parts (item REFERENCES items ON DELETE CASCADE DEFERRABLE INITIALLY DEFERRED, data);
    CREATE INDEX parts_by_item ON parts (item);
    CREATE TABLE pairs (key PRIMARY KEY, value) WITHOUT ROWID;
    CREATE TABLE audit (n INTEGER PRIMARY KEY AUTOINCREMENT, what);
    CREATE VIRTUAL TABLE texts USING fts5 (body);
    CREATE TRIGGER added AFTER INSERT ON items BEGIN INSERT INTO audit (what) VALUES (new.tag); END;
    CREATE TRIGGER guard BEFORE UPDATE ON items BEGIN
        SELECT RAISE(ROLLBACK, 'unlucky') WHERE new.size = 13;
        SELECT RAISE(FAIL, 'halfway') WHERE new.size % 97 = 0;
    END;
"""
WORDS = ["amber", "birch", "cedar", "delta", "ember", "fjord", "grove", "heath", "inlet", "jetty"]


def sql(text, *parameters):
    return inside.execute, text, *parameters


class Calls:
    """Each method returns a function of `inside`, and its arguments after the connection."""

    def __init__(self, dice):
        self.dice, self.pick, self.below = dice, dice.choice, dice.randrange

    def blob(self):
        return self.dice.randbytes(self.below(self.pick([20, 20, 600, 5000, 70_000])))

    def some(self, column):
        divisor = self.pick([1, 2, 5, 11, 37])
        return f"{column} % {divisor} = {self.below(divisor)}"

    def many(self):
        first = self.below(400)
        last = first + self.below(self.pick([5, 60]))
        return f"WITH RECURSIVE n (i) AS (SELECT {first} UNION ALL SELECT i + 1 FROM n WHERE i < {last})"

    def write(self):
        conflict = self.pick(["", "", "OR IGNORE", "OR IGNORE", "OR REPLACE", "OR FAIL", "OR ROLLBACK"])
        table, row, small = f"extra_{self.below(3)}", self.below(400), self.blob()[:3000]
        text = " ".join(self.dice.choices(WORDS, k=self.below(1, 80)))
        item = f"INSERT {conflict} INTO items"
        return self.pick(
            [
                sql(f"{item} VALUES (?, ?, ?, ?)", row, self.below(999), self.below(999), self.blob()),
                sql(f"{self.many()} {item} SELECT i, 'tag' || i, i * 2 + 1, ? FROM n", small),
                sql(f"{self.many()} {item} SELECT i, 'tag' || i, i + 1, zeroblob(i * 9) FROM n"),
                sql(f"UPDATE {conflict} items SET size = size + ? WHERE {self.some('id')}", self.below(50)),
                sql(f"UPDATE items SET data = ? WHERE {self.some('id')} RETURNING id", small),
                sql(f"DELETE FROM items WHERE {self.some('id')}"),
                sql(f"INSERT INTO parts SELECT id, ? FROM items WHERE {self.some('id')} LIMIT 20", small),
                sql("INSERT INTO parts VALUES (?, ?)", row, self.blob()),
                sql(f"DELETE FROM {self.pick(['parts', 'pairs', 'audit', 'texts'])}"),
                sql("REPLACE INTO pairs VALUES (?, ?)", self.pick(WORDS) * self.below(200), self.blob()),
                sql(f"{self.many()} INSERT INTO texts SELECT ? || ' ' || i FROM n", text),
                sql(f"UPDATE texts SET body = ? WHERE {self.some('rowid')}", text),
                sql(f"INSERT INTO texts (texts) VALUES ('{self.pick(['optimize', 'rebuild'])}')"),
                sql(f"CREATE TABLE {table} AS SELECT * FROM items WHERE {self.some('id')}"),
                sql(f"CREATE UNIQUE INDEX {table}_index ON {table} ({self.pick(['size', 'data', 'tag'])})"),
                sql(f"ALTER TABLE {table} ADD COLUMN {self.pick(WORDS)} DEFAULT 7"),
                sql(f"DROP TABLE {table}"),
                sql("CREATE TEMP TABLE scratch AS SELECT id, data FROM items"),
                sql("INSERT INTO parts SELECT * FROM scratch LIMIT 10"),
                sql("DROP TABLE scratch"),
                sql(f"PRAGMA user_version = {row}"),
                sql(f"PRAGMA incremental_vacuum({self.pick([0, 1, 20])})"),
                sql("REINDEX"),
                (inside.patch_blob, "items", "data", row, self.below(900), small[:200]),
            ]
        )

    def read(self):
        return self.pick(
            [
                sql(f"SELECT * FROM items WHERE {self.some('id')} ORDER BY data, id"),
                sql("SELECT item, count(*), sum(length(data)) FROM parts GROUP BY item"),
                sql("SELECT * FROM pairs"),
                sql("SELECT count(*), max(n) FROM audit"),
                sql("SELECT rowid FROM texts WHERE texts MATCH ? ORDER BY rank, rowid", self.pick(WORDS)),
                sql(f"SELECT * FROM extra_{self.below(3)} ORDER BY id"),
                sql(f"PRAGMA {self.pick(['page_count', 'freelist_count', 'user_version', 'quick_check'])}"),
            ]
        )

    def cursor(self):
        """An open cursor keeps its read lock through the commits and rollbacks of its connection."""
        opening = inside.open_cursor, "SELECT * FROM items ORDER BY id"
        return self.pick([opening, (inside.fetch, 3), (inside.fetch, 40), (inside.close_cursor,)])

    def begin(self):
        return sql(self.pick(["BEGIN", "BEGIN IMMEDIATE", "BEGIN EXCLUSIVE", "SAVEPOINT a"]))

    def savepoint(self):
        verb = self.pick(["SAVEPOINT", "SAVEPOINT", "ROLLBACK TO", "ROLLBACK TO", "RELEASE"])
        return sql(f"{verb} {self.pick('ab')}")

    def end(self):
        return sql(self.pick(["COMMIT", "COMMIT", "COMMIT", "ROLLBACK"]))

    def layout(self):
        """These take effect in an empty database, and at the next VACUUM."""
        return [
            sql(f"PRAGMA page_size = {self.pick([512, 1024, 4096, 8192, 65536])}"),
            sql(f"PRAGMA auto_vacuum = {self.pick(['NONE', 'FULL', 'INCREMENTAL'])}"),
        ]

    def setting(self):
        settings = {
            "cache_size": [1, 1, 5, 20, -2000],
            "cache_spill": ["ON", "ON", "OFF"],
            "synchronous": ["OFF", "NORMAL", "FULL", "EXTRA"],
            "temp_store": ["FILE", "MEMORY"],
            "foreign_keys": ["ON", "OFF"],
            "secure_delete": ["ON", "OFF"],
            "journal_size_limit": [-1, 0, 3000],
            "max_page_count": [300, 1_000_000, 1_000_000, 1_000_000],
        }
        setting = self.pick(list(settings))
        return sql(f"PRAGMA {setting} = {self.pick(settings[setting])}")

    def journal_mode(self):
        """OFF is not among them, because it leaves the outcome of a rollback undefined."""
        return sql(f"PRAGMA journal_mode = {self.pick(['DELETE', 'TRUNCATE', 'PERSIST', 'MEMORY'])}")

    def statement(self):
        return self.pick([self.write] * 6 + [self.read] * 2 + [self.cursor])()
