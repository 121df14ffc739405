// Counts up in a database with the SQLite that it is linked to, and prints that SQLite's version.
//
// The arguments are the database, and the extension to load first, if any.

#include <stdio.h>
#include <stdlib.h>

#include "sqlite3-binding.h"

static sqlite3 *db;

static void check(int code) {
  if (code != SQLITE_OK) {
    fprintf(stderr, "%s\n", sqlite3_errmsg(db));
    exit(1);
  }
}

static void run(const char *sql) { check(sqlite3_exec(db, sql, NULL, NULL, NULL)); }

int main(int argc, char **argv) {
  if (argc > 2) {
    char *message;
    check(sqlite3_open(":memory:", &db));
    check(sqlite3_enable_load_extension(db, 1));
    if (sqlite3_load_extension(db, argv[2], NULL, &message) != SQLITE_OK) {
      fprintf(stderr, "%s\n", message);
      return 1;
    }
    check(sqlite3_close(db));
  }
  check(sqlite3_open(argv[1], &db));
  check(sqlite3_busy_timeout(db, 60000));
  run("PRAGMA journal_mode = WAL; CREATE TABLE IF NOT EXISTS counter AS SELECT 0 AS n");
  for (int i = 0; i < 20; i++) run("UPDATE counter SET n = n + 1");
  // This spills its pages, and goes in parts.
  run("BEGIN IMMEDIATE; CREATE TABLE IF NOT EXISTS blobs (data); DELETE FROM blobs;"
      "INSERT INTO blobs VALUES (randomblob(3000000)); COMMIT");
  check(sqlite3_close(db));
  puts(sqlite3_libversion());
  return 0;
}
