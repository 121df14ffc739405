// The workload's database as a file, through the system's libsqlite3. It knows nothing of Frappe.

#include <err.h>
#include <sqlite3.h>
#include <stddef.h>

#include "database.h"

// A writer may be starved for a whole run, and that must show as a wait and not as a failure.
enum { BUSY_TIMEOUT_MS = 700 * 1000 };

static sqlite3 *connection;
static sqlite3_stmt *statement;

static void expect(int wanted, int code) {
    if (code != wanted) errx(1, "%s (code %d)", sqlite3_errmsg(connection), code);
}

void database_open(const char *name, const char *pragmas, const char *sql) {
    expect(SQLITE_OK, sqlite3_open(name, &connection));
    expect(SQLITE_OK, sqlite3_busy_timeout(connection, BUSY_TIMEOUT_MS));
    expect(SQLITE_OK, sqlite3_exec(connection, pragmas, NULL, NULL, NULL));
    expect(SQLITE_OK, sqlite3_prepare_v2(connection, sql, -1, &statement, NULL));
}

int64_t database_run(int64_t key) {
    if (sqlite3_bind_parameter_count(statement) > 0) expect(SQLITE_OK, sqlite3_bind_int64(statement, 1, key));
    int is_query = sqlite3_column_count(statement) > 0;
    expect(is_query ? SQLITE_ROW : SQLITE_DONE, sqlite3_step(statement));
    int64_t result = is_query ? sqlite3_column_int64(statement, 0) : sqlite3_changes(connection);
    expect(SQLITE_OK, sqlite3_reset(statement));
    return result;
}

void database_close(void) {
    expect(SQLITE_OK, sqlite3_finalize(statement));
    expect(SQLITE_OK, sqlite3_close(connection));
}
