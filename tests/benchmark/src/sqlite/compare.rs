//! Replicated SQLite beside plain SQLite and dqlite.
//!
//! All the systems run from the start to the end, and take turns at each measure. So the figures that are
//! divided by each other are seconds apart, and a noisy machine treats them alike.

use std::{collections::HashMap, path::Path, time::Duration};

use anyhow::{Context, ensure};
use futures::future::try_join_all;

use super::{
    dqlite::Dqlite,
    workload::{Database, ROWS_PER_MEGABYTE, Workload},
};
use crate::{Repeat, dev::Dev, disk, table::Table};

/// These fit into SQLite's own cache of 2 MB.
const SMALL_ROWS: u64 = 1000;
/// dqlite makes one entry of its log of each transaction, so the large table comes in modest ones.
const ROWS_PER_BATCH: u64 = 2 * ROWS_PER_MEGABYTE;

const FRAPPE: &str = "Frappe";
const JOURNAL: &str = "SQLite";
const WAL: &str = "SQLite, WAL";
const DQLITE: &str = "dqlite";

const ONE_WRITER: &str = "one writer, transactions/s";
const FOLLOWER_WRITER: &str = "one writer on a follower, transactions/s";
const THREE_WRITERS: &str = "three writers, transactions/s";
const LOCAL_READ: &str = "local point read, small table, µs";
const LINEARIZABLE_READ: &str = "linearizable point read, small table, µs";
const FOLLOWER_READ: &str = "linearizable point read on a follower, small table, µs";
const UNCACHED_READ: &str = "local point read, large table, µs";
const SCAN: &str = "scan of the large table, ms";

/// A row and a column of the table.
type Cell = (&'static str, &'static str);

/// Each ratio's name and target, the row of Frappe's figure, and the figure that this is divided by.
const RATIOS: [(&str, &str, Cell); 7] = [
    ("one writer's rate, over SQLite's (at least 1)", ONE_WRITER, (ONE_WRITER, JOURNAL)),
    ("one writer's rate, over dqlite's (at least 1.5)", ONE_WRITER, (ONE_WRITER, DQLITE)),
    ("one writer's rate, over that of SQLite with WAL", ONE_WRITER, (ONE_WRITER, WAL)),
    ("three writers' rate, over one's (at least 0.5)", THREE_WRITERS, (ONE_WRITER, FRAPPE)),
    ("local read's time, small table, over SQLite's (at most 3)", LOCAL_READ, (LOCAL_READ, JOURNAL)),
    ("local read's time, large table, over SQLite's (at most 3)", UNCACHED_READ, (UNCACHED_READ, JOURNAL)),
    ("scan's time, over SQLite's (at most 3)", SCAN, (SCAN, JOURNAL)),
];
const RATIO: &str = "Frappe, in the same run";

#[derive(clap::Args)]
pub struct Options {
    /// Leave dqlite out.
    #[arg(long)]
    no_dqlite: bool,
    /// The size of the large table. Each node of dqlite holds it in memory.
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u64).range(1..=5000))]
    megabytes: u64,
    #[command(flatten)]
    repeat: Repeat,
}

/// All that is compared.
struct Systems<'a> {
    workload: &'a Workload,
    frappe: &'a Dev,
    dqlite: Option<Dqlite>,
    /// Where plain SQLite has its files.
    dir: &'a Path,
}

/// One system's database, as three clients reach it.
struct Contender {
    column: &'static str,
    /// Frappe's first client is on the leader, and the others are on the followers.
    clients: [Database; 3],
}

impl Systems<'_> {
    fn contenders(&self, name: &str) -> anyhow::Result<Vec<Contender>> {
        let [first, second, third] = self.frappe.leader_first()?.map(|it| self.workload.replicated(it, name));
        let journal = self.workload.plain(&self.dir.join(name)).with_pragmas("PRAGMA synchronous=FULL");
        let wal = self.workload.plain(&self.dir.join(format!("{name}-with-wal")));
        let wal = wal.with_pragmas("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL");
        let dqlite = self.dqlite.as_ref().map(|dqlite| self.workload.dqlite(dqlite.address(0), name));

        let alike = |column, one: Database| Contender { column, clients: [one.clone(), one.clone(), one] };
        let frappe = Contender { column: FRAPPE, clients: [first?, second?, third?] };
        let mut contenders = vec![frappe, alike(JOURNAL, journal), alike(WAL, wal)];
        contenders.extend(dqlite.map(|database| alike(DQLITE, database)));
        Ok(contenders)
    }

    async fn fill(&self, name: &str, rows: u64) -> anyhow::Result<()> {
        for Contender { column, clients } in self.contenders(name)? {
            clients[0].fill(rows, ROWS_PER_BATCH).await.context(column)?;
        }
        Ok(())
    }
}

impl Contender {
    /// A client whose reads ask no other member. The other systems have no other kind.
    fn local_reader(&self) -> Database {
        let client = self.clients[0].clone();
        if self.column == FRAPPE { client.with_pragmas("PRAGMA frappe_reads=local") } else { client }
    }
}

struct Figures {
    table: Table,
    ratios: Table,
    this_run: HashMap<(String, &'static str), f64>,
    duration: Duration,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    if !options.no_dqlite {
        Dqlite::find().await?;
    }
    let (workload, scratch) = (Workload::build().await?, tempfile::tempdir()?);
    let dqlite = if options.no_dqlite { None } else { Some(Dqlite::start().await?) };
    let frappe = Dev::start(&["--sqlite"]).await?;
    let systems = Systems { workload: &workload, frappe: &frappe, dqlite, dir: scratch.path() };
    let result = measure(systems, &options).await;
    frappe.finish(result).await
}

async fn measure(systems: Systems<'_>, options: &Options) -> anyhow::Result<()> {
    let columns: Vec<_> = systems.contenders("small")?.iter().map(|contender| contender.column).collect();
    let mut figures = Figures {
        table: Table::new(&columns),
        ratios: Table::new(&[RATIO]),
        this_run: HashMap::new(),
        duration: options.repeat.duration(),
    };

    // The writes come before the large table. dqlite would copy it into a snapshot every 1,024 of them.
    systems.fill("small", SMALL_ROWS).await?;
    for number in 1..=options.repeat.runs {
        eprintln!("run {number}: writes");
        figures.writes(&systems.contenders("small")?).await?;
        figures.end_run();
    }

    let large_rows = options.megabytes * ROWS_PER_MEGABYTE;
    systems.fill("large", large_rows).await?;
    for number in 1..=options.repeat.runs {
        eprintln!("run {number}: reads");
        disk::settle().await?;
        figures.small_reads(&systems.contenders("small")?).await?;
        figures.large_reads(&systems.contenders("large")?, large_rows).await?;
        figures.end_run();
    }
    figures.table.print(false);
    figures.ratios.print(false);
    Ok(())
}

impl Figures {
    fn add(&mut self, row: &str, column: &'static str, value: f64) {
        self.table.add(row, column, value);
        self.this_run.insert((row.into(), column), value);
    }

    fn end_run(&mut self) {
        let figures = std::mem::take(&mut self.this_run);
        let figure = |(row, column): Cell| figures.get(&(row.to_owned(), column));
        for (name, row, yardstick) in RATIOS {
            if let Some((ours, theirs)) = figure((row, FRAPPE)).zip(figure(yardstick)) {
                self.ratios.add(name, RATIO, ours / theirs);
            }
        }
    }

    async fn writes(&mut self, contenders: &[Contender]) -> anyhow::Result<()> {
        for Contender { column, clients } in contenders {
            self.writers(ONE_WRITER, column, &clients[..1]).await.context(*column)?;
        }
        self.writers(FOLLOWER_WRITER, FRAPPE, &contenders[0].clients[1..2]).await.context(FRAPPE)?;
        for Contender { column, clients } in contenders {
            self.writers(THREE_WRITERS, column, clients).await.context(*column)?;
        }
        Ok(())
    }

    /// The clients write side by side. It fails unless the database then holds each write once.
    async fn writers(&mut self, row: &str, column: &'static str, clients: &[Database]) -> anyhow::Result<()> {
        let before = clients[0].count_writes().await?;
        disk::settle().await?;
        let reports = try_join_all(clients.iter().map(|it| it.write(SMALL_ROWS, self.duration))).await?;
        let acknowledged: u64 = reports.iter().map(|report| report.transactions).sum();
        let stored = clients[0].count_writes().await? - before;
        ensure!(stored == acknowledged, "{acknowledged} writes were acknowledged, but {stored} are stored");

        let seconds = reports.iter().map(|report| report.seconds).fold(0.0, f64::max);
        self.add(row, column, acknowledged as f64 / seconds);
        if row == ONE_WRITER {
            self.add("one writer, slowest transaction, ms", column, 1e3 * reports[0].slowest_seconds);
        } else if row == THREE_WRITERS {
            for (number, report) in (1..).zip(&reports) {
                let share = 100.0 * report.transactions as f64 / acknowledged as f64;
                self.add(&format!("writer {number} of three, share in %"), column, share);
            }
            for (number, report) in (1..).zip(&reports) {
                let row = format!("writer {number} of three, slowest transaction, ms");
                self.add(&row, column, 1e3 * report.slowest_seconds);
            }
        }
        Ok(())
    }

    async fn small_reads(&mut self, contenders: &[Contender]) -> anyhow::Result<()> {
        for contender in contenders {
            self.reader(LOCAL_READ, contender.column, &contender.local_reader(), SMALL_ROWS).await?;
        }
        let [on_leader, on_follower, _] = &contenders[0].clients;
        self.reader(LINEARIZABLE_READ, FRAPPE, on_leader, SMALL_ROWS).await?;
        self.reader(FOLLOWER_READ, FRAPPE, on_follower, SMALL_ROWS).await
    }

    async fn large_reads(&mut self, contenders: &[Contender], rows: u64) -> anyhow::Result<()> {
        for contender in contenders {
            self.reader(UNCACHED_READ, contender.column, &contender.local_reader(), rows).await?;
        }
        for Contender { column, clients } in contenders {
            let report = clients[0].scan(rows, self.duration).await.context(*column)?;
            self.add(SCAN, column, 1e3 * report.seconds_each());
        }
        Ok(())
    }

    async fn reader(
        &mut self,
        row: &str,
        column: &'static str,
        client: &Database,
        rows: u64,
    ) -> anyhow::Result<()> {
        let report = client.read(rows, self.duration).await.context(column)?;
        self.add(row, column, 1e6 * report.seconds_each());
        Ok(())
    }
}
