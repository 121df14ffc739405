// What the workload needs of a database: one connection with one prepared statement.
// libsqlite.c and dqlite.c each implement it. Any failure ends the process with a message.

#include <stdint.h>

// Opens the database, runs the pragmas, and prepares the statement.
void database_open(const char *name, const char *pragmas, const char *sql);

// Runs the statement as one transaction, with the key as its parameter if it has one, and waits for any
// lock. Returns the integer that a query selects, or else the number of rows that were changed.
int64_t database_run(int64_t key);

void database_close(void);
