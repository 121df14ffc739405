// Counts up in a database with better-sqlite3, which has its own SQLite, and prints that SQLite's version.
//
// The arguments are the database, and the extension to load first, if any.

const Database = require("better-sqlite3");

const [path, extension] = process.argv.slice(2);
if (extension) new Database(":memory:").loadExtension(extension).close();

const db = new Database(path, { timeout: 60000 });
db.pragma("journal_mode = WAL");
db.exec("CREATE TABLE IF NOT EXISTS counter AS SELECT 0 AS n");
const read = db.prepare("SELECT n FROM counter").pluck();
const write = db.prepare("UPDATE counter SET n = ?");
const increment = db.transaction(() => write.run(read.get() + 1));
for (let i = 0; i < 20; i++) increment.immediate();
console.log(db.prepare("SELECT sqlite_version()").pluck().get());
db.close();
