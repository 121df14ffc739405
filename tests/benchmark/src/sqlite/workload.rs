//! Builds and runs the C program that repeats a statement, and owns the one table that it works on.

use std::{
    ffi::OsString,
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use frappe_process_tests::frappe_binary;
use serde_json::Value;
use tempfile::TempDir;
use tokio::process::Command;

use crate::dev::Member;

const BUILD: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/sqlite/build");

const PAYLOAD_BYTES: u64 = 200;
/// A page of 4 KiB holds 19 rows.
pub const ROWS_PER_MEGABYTE: u64 = (19 * 1_000_000_u64).div_ceil(4096);

/// The program, built once for libsqlite3 and once for dqlite.
pub struct Workload(TempDir);

/// One database, and the way in which the program reaches it.
#[derive(Clone)]
pub struct Database {
    /// The command, up to and with the database's name.
    words: Vec<OsString>,
    /// For a replicated database, the member's `FRAPPE_SQLITE_DIR`.
    sqlite_dir: Option<PathBuf>,
    pragmas: &'static str,
}

/// What one process of the program has done.
pub struct Report {
    pub transactions: u64,
    /// The sum of what the queries selected, or of the rows that the writes changed.
    total: u64,
    pub seconds: f64,
    pub slowest_seconds: f64,
}

impl Workload {
    pub async fn build() -> anyhow::Result<Self> {
        let dir = tempfile::tempdir()?;
        // The standard output is kept for the tables.
        let built = Command::new(BUILD).arg(dir.path()).stdout(io::stderr()).status().await;
        let built = built.with_context(|| format!("cannot run {BUILD}; this measure needs the checkout"))?;
        ensure!(built.success(), "the workload could not be built");
        Ok(Self(dir))
    }

    pub fn plain(&self, file: &Path) -> Database {
        let words = vec![self.0.path().join("libsqlite").into(), file.into()];
        Database { words, sqlite_dir: None, pragmas: "" }
    }

    /// The same program as for a plain file, with the library preloaded.
    pub fn replicated(&self, member: &Member, name: &str) -> anyhow::Result<Database> {
        let dir = member.sqlite_dir.clone().with_context(|| format!("{} has no SQLite", member.name))?;
        let mut words = vec![frappe_binary().into(), "sqlite".into(), "run".into(), "--".into()];
        words.extend(self.plain(&dir.join(name)).words);
        Ok(Database { words, sqlite_dir: Some(dir), pragmas: "" })
    }

    pub fn dqlite(&self, node: SocketAddr, name: &str) -> Database {
        let words = vec![self.0.path().join("dqlite").into(), format!("{node}/{name}").into()];
        Database { words, sqlite_dir: None, pragmas: "" }
    }
}

impl Database {
    /// Each connection first runs these.
    pub fn with_pragmas(self, pragmas: &'static str) -> Self {
        Self { pragmas, ..self }
    }

    /// The command that repeats `sql`, whose parameter is a random number from 1 to `keys`.
    pub fn command(&self, sql: &str, duration: Duration, keys: u64) -> Command {
        let mut command = Command::new(&self.words[0]);
        command.args(&self.words[1..]).args([self.pragmas, sql]);
        command.args([duration.as_secs(), keys].map(|number| number.to_string()));
        command.envs(self.sqlite_dir.iter().map(|dir| ("FRAPPE_SQLITE_DIR", dir))).kill_on_drop(true);
        command
    }

    async fn repeat(&self, sql: &str, duration: Duration, keys: u64) -> anyhow::Result<Report> {
        let output = self.command(sql, duration, keys).output().await?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{sql}: the workload ended with {}: {complaint}", output.status);
        let printed = String::from_utf8_lossy(&output.stdout);
        Report::parse(&printed).with_context(|| format!("the workload printed no report, but {printed:?}"))
    }

    /// Returns what the query selects, or how many rows the write changes.
    pub async fn once(&self, sql: &str) -> anyhow::Result<u64> {
        Ok(self.repeat(sql, Duration::ZERO, 1).await?.total)
    }

    /// Makes the table, with ids from 1 to `rows`, in transactions of at most `batch` rows.
    pub async fn fill(&self, rows: u64, batch: u64) -> anyhow::Result<()> {
        self.once("CREATE TABLE items (id INTEGER PRIMARY KEY, writes INTEGER, payload BLOB)").await?;
        for done in (0..rows).step_by(batch.try_into()?) {
            let count = batch.min(rows - done);
            self.once(&format!(
                "WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers LIMIT {count}) \
                 INSERT INTO items (writes, payload) SELECT 0, randomblob({PAYLOAD_BYTES}) FROM numbers"
            ))
            .await?;
        }
        Ok(())
    }

    /// Each transaction overwrites one random row.
    pub async fn write(&self, rows: u64, duration: Duration) -> anyhow::Result<Report> {
        let sql = format!(
            "UPDATE items SET writes = writes + 1, payload = randomblob({PAYLOAD_BYTES}) WHERE id = ?"
        );
        self.repeat(&sql, duration, rows).await?.with_result(1)
    }

    /// How many of [`Self::write`]'s transactions the database holds.
    pub async fn count_writes(&self) -> anyhow::Result<u64> {
        self.once("SELECT sum(writes) FROM items").await
    }

    /// Each transaction reads one random row.
    pub async fn read(&self, rows: u64, duration: Duration) -> anyhow::Result<Report> {
        let sql = "SELECT length(payload) FROM items WHERE id = ?";
        self.repeat(sql, duration, rows).await?.with_result(PAYLOAD_BYTES)
    }

    /// Each transaction reads every page, and does as little as it can with each row.
    pub async fn scan(&self, rows: u64, duration: Duration) -> anyhow::Result<Report> {
        let sql = "SELECT sum(length(payload)) FROM items";
        self.repeat(sql, duration, 1).await?.with_result(rows * PAYLOAD_BYTES)
    }
}

impl Report {
    fn parse(printed: &str) -> Option<Self> {
        let report: Value = serde_json::from_str(printed).ok()?;
        Some(Self {
            transactions: report["transactions"].as_u64()?,
            total: report["total"].as_u64()?,
            seconds: report["seconds"].as_f64()?,
            slowest_seconds: report["slowest_seconds"].as_f64()?,
        })
    }

    /// Fails unless the results add up to `each` for every transaction.
    fn with_result(self, each: u64) -> anyhow::Result<Self> {
        let Self { transactions, total, .. } = self;
        ensure!(total == transactions * each, "{transactions} results of {each} each added up to {total}");
        Ok(self)
    }

    pub fn seconds_each(&self) -> f64 {
        self.seconds / self.transactions as f64
    }
}
