//! Measures real Frappe processes on loopback, and prints Markdown tables.
//!
//! `compare` puts Frappe and etcd through the same scenarios with the same load generator, turn and
//! turn about, so that a noisy machine treats them alike. `sqlite` does the same with plain SQLite and
//! dqlite. The other measures are of Frappe alone.

mod archive;
mod backup;
mod ballast;
mod catch_up;
mod chart;
mod check;
mod cluster;
mod compare;
mod dev;
mod disk;
mod etcd;
mod frappe;
mod growth;
mod memory;
mod replace;
mod sdks;
mod sqlite;
mod state;
mod table;
mod timeline;
mod timers;

use std::{fs, path::PathBuf, time::Duration};

use clap::{Parser, Subcommand};
use frappe_process_tests::{FRAPPE_BINARY, frappe_binary};

/// Measures Frappe. Build it and `frappe` with --release; volumes are made in TMPDIR.
#[derive(Parser)]
struct Options {
    /// The binary to measure [default: FRAPPE_BIN, or the one beside this program].
    #[arg(long, global = true)]
    frappe: Option<PathBuf>,
    #[command(subcommand)]
    measure: Measure,
}

#[derive(Subcommand)]
enum Measure {
    /// Throughput, latency, memory, reconfiguration and failover, beside etcd. Needs redis-benchmark.
    Compare(compare::Options),
    /// `frappe replace --all` under load, with large state and a slow transfer.
    Replace(replace::Options),
    /// A follower freezes for 3 s under full load, at a round trip of 50 ms, and must catch up.
    CatchUp(Repeat),
    /// A member joins with a large snapshot, and its source is killed halfway.
    Join {
        #[arg(long, default_value_t = 2000)]
        megabytes: u64,
    },
    /// Overwrites a small state, then looks at the volumes and at a restart.
    Overwrite {
        #[arg(long, default_value_t = 1000)]
        megabytes: u64,
    },
    /// `frappe backup` under load and `frappe restore`, of a large snapshot and a long log.
    Backup {
        #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u64).range(2..))]
        megabytes: u64,
    },
    /// Throughput with and without a continuous archive. Needs SeaweedFS.
    Archive(Repeat),
    /// `frappe restore` from an archive of 2 GB, and from a quarter and half of it. Needs SeaweedFS.
    ArchiveRestore(archive::restore::Options),
    /// `frappe check` replays a million small commands through the kv example.
    Check(check::Options),
    /// Hundreds of callers that do not read, beside one that does.
    Memory,
    /// Steady load across several snapshots, a restart and a join, with ten times the state and the log.
    History {
        #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
        runs: u32,
    },
    /// Throughput by voters, members, subscribers and the size of commands.
    Growth(Repeat),
    /// Latency under constant reconfiguration, with 10 ms each way between members.
    Speculation(Repeat),
    /// Each SDK's throughput beside Rust's, and how late an idle timer fires. Needs Go, Node.js and Python.
    Sdks(Repeat),
    /// Replicated SQLite's writes, reads and scans, beside plain SQLite and dqlite. Needs a C compiler.
    Sqlite(sqlite::compare::Options),
    /// A large SQLite database: import, a large transaction, kill -9, a join and export. Needs a C compiler.
    SqliteSizes(sqlite::sizes::Options),
    /// The app that `replace` runs on each member.
    #[command(hide = true)]
    BallastApp {
        #[arg(long, env = "PORT")]
        port: u16,
    },
}

#[derive(Clone, Copy, clap::Args)]
struct Repeat {
    /// How often each figure is measured.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// How long each load lasts.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
}

impl Repeat {
    fn duration(self) -> Duration {
        Duration::from_secs(self.seconds)
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    if let Some(path) = options.frappe {
        FRAPPE_BINARY.get_or_init(|| path);
    }
    if !matches!(options.measure, Measure::BallastApp { .. }) {
        describe_conditions()?;
    }
    match options.measure {
        Measure::Compare(options) => compare::run(options).await,
        Measure::Replace(options) => replace::run(options).await,
        Measure::CatchUp(repeat) => catch_up::run(repeat).await,
        Measure::Join { megabytes } => state::join(megabytes).await,
        Measure::Overwrite { megabytes } => state::overwrite(megabytes).await,
        Measure::Backup { megabytes } => backup::run(megabytes).await,
        Measure::Archive(repeat) => archive::throughput::run(repeat).await,
        Measure::ArchiveRestore(options) => archive::restore::run(options).await,
        Measure::Check(options) => check::run(options).await,
        Measure::Memory => memory::run().await,
        Measure::History { runs } => growth::history(runs).await,
        Measure::Growth(repeat) => growth::sizes(repeat).await,
        Measure::Speculation(repeat) => growth::speculation(repeat).await,
        Measure::Sdks(repeat) => {
            sdks::run(repeat).await?;
            timers::run().await
        }
        Measure::Sqlite(options) => sqlite::compare::run(options).await,
        Measure::SqliteSizes(options) => sqlite::sizes::run(options).await,
        Measure::BallastApp { port } => ballast::serve(port).await,
    }
}

fn describe_conditions() -> anyhow::Result<()> {
    let cores = std::thread::available_parallelism()?;
    let load = fs::read_to_string("/proc/loadavg")?;
    let load = load.split(' ').next().unwrap_or_default();
    println!("{}, on {cores} cores with a load average of {load} at the start.", frappe_binary().display());
    if cfg!(debug_assertions) {
        println!("The load generator was built without --release, which lowers every rate.");
    }
    Ok(())
}
