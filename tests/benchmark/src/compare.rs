//! Frappe beside etcd. Each scenario gets a new group of three, and runs on one after the other.

mod replace_all;

use std::{cell::Cell, net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Context, ensure};
use clap::ValueEnum;
use frappe_process_tests::Setup;
use rustix::process::Signal;
use tokio::{
    process::Command,
    time::{Instant, sleep},
};
use tonic::transport::Channel;

use self::replace_all::Replacement;
use crate::{
    Repeat, chart,
    cluster::{COMMAND_BYTES, Cluster},
    disk,
    etcd::Etcd,
    frappe::{Churn, Frappe},
    table::{Table, mebibytes},
    timeline::Timeline,
};

const CALLERS: usize = 64;
const PATIENCE: Duration = Duration::from_secs(3);

/// In a failover, callers try again this soon, so that the pause is the system's and not theirs.
const FAILOVER_PATIENCE: Duration = Duration::from_millis(50);

/// The kernel counts CPU time in hundredths of a second, so this gives steps of 0.1%.
const IDLE: Duration = Duration::from_secs(10);

/// Steady load before and after a change.
const MARGIN: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Options {
    /// The etcd to compare with.
    #[arg(long, default_value = "etcd")]
    etcd: PathBuf,
    /// Measure Frappe alone.
    #[arg(long, conflicts_with = "etcd")]
    no_etcd: bool,
    /// Run only these scenarios.
    #[arg(long, value_delimiter = ',')]
    only: Vec<Scenario>,
    /// Draw the last run's full replacement into this SVG file.
    #[arg(long)]
    chart: Option<PathBuf>,
    #[command(flatten)]
    repeat: Repeat,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Scenario {
    Steady,
    Kv,
    /// The yardstick for remove-leader: as long a run, on as new a group.
    NoChange,
    RemoveLeader,
    Churn,
    ReplaceAll,
    AddMember,
    KillLeader,
    FreezeLeader,
}

struct Run {
    table: Table,
    duration: Duration,
    /// Each system's last full replacement.
    replacements: Vec<chart::Line>,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let etcd = if options.no_etcd { None } else { Some(find_etcd(options.etcd).await?) };
    let table = Table::new(if etcd.is_some() { &[Frappe::NAME, Etcd::NAME] } else { &[Frappe::NAME] });
    let mut run = Run { table, duration: options.repeat.duration(), replacements: Vec::new() };
    for number in 1..=options.repeat.runs {
        run.replacements.clear();
        for &scenario in Scenario::value_variants() {
            if options.only.is_empty() || options.only.contains(&scenario) {
                eprintln!("run {number}: {scenario:?}");
                disk::settle().await?;
                run.on_frappe(scenario).await?;
                if let Some(etcd) = &etcd {
                    disk::settle().await?;
                    run.on_etcd(scenario, etcd).await;
                }
            }
        }
    }
    run.table.print(etcd.is_some());
    if let Some(path) = options.chart {
        ensure!(!run.replacements.is_empty(), "the chart needs the scenario replace-all");
        std::fs::write(path, chart::draw(&run.replacements))?;
    }
    Ok(())
}

/// Prints etcd's version, and returns a path to it that holds in any working directory.
async fn find_etcd(named: PathBuf) -> anyhow::Result<PathBuf> {
    let path = if named.components().count() > 1 { std::path::absolute(&named)? } else { named };
    let version = Command::new(&path).arg("--version").output().await;
    let version =
        version.context("cannot run etcd; install it, name it with --etcd, or give --no-etcd")?.stdout;
    println!("{}", String::from_utf8_lossy(&version).lines().next().unwrap_or_default());
    Ok(path)
}

const PIPELINED: &str = "512 in flight (Frappe: ProposeStream), writes/s";
const KV_WRITES: &str = "key-value writes, 64 clients, per second";
const KV_READS: &str = "linearizable reads, 64 clients, per second";

impl Run {
    async fn on_frappe(&mut self, scenario: Scenario) -> anyhow::Result<()> {
        match scenario {
            Scenario::Kv => {
                let mut group = Setup::voters(3).tls().start().await;
                group.start_kv(&[]).await;
                let address = group[group.leader().await].kv_address();
                self.table.add(
                    KV_WRITES,
                    Frappe::NAME,
                    redis_benchmark(address, "set", self.duration).await?,
                );
                self.table.add(KV_READS, Frappe::NAME, redis_benchmark(address, "get", self.duration).await?);
            }
            Scenario::ReplaceAll => {
                self.add_replacement(Frappe::NAME, &replace_all::on_frappe(self.duration).await?)
            }
            Scenario::Churn => self.churn(Frappe::start(Setup::voters(3).idle(2)).await).await,
            _ => {
                let mut frappe = Frappe::start(Setup::voters(3)).await;
                self.on_either(scenario, &mut frappe).await;
                if scenario == Scenario::Steady {
                    let rate = frappe.stream(frappe.leader().await, 512, COMMAND_BYTES, self.duration).await;
                    self.after_full_load(&mut frappe, rate, 0).await;
                }
            }
        }
        Ok(())
    }

    async fn on_etcd(&mut self, scenario: Scenario, binary: &std::path::Path) {
        if scenario == Scenario::Churn {
            return;
        }
        if scenario == Scenario::ReplaceAll {
            return self.add_replacement(Etcd::NAME, &replace_all::on_etcd(binary, self.duration).await);
        }
        let mut etcd = Etcd::start(binary).await;
        let (channel, term) = (etcd.channel(etcd.leader().await), etcd.elections().await);
        if scenario == Scenario::Kv {
            self.table.add(KV_WRITES, Etcd::NAME, self.steady::<Etcd>(&channel, CALLERS).await.per_second());
            let read = async || Etcd::read(channel.clone()).await;
            let reads = Timeline::record(CALLERS, PATIENCE, read, sleep(self.duration)).await;
            return self.table.add(KV_READS, Etcd::NAME, reads.per_second());
        }
        self.on_either(scenario, &mut etcd).await;
        if scenario == Scenario::Steady {
            let rate = self.steady::<Etcd>(&channel, 512).await.per_second();
            self.after_full_load(&mut etcd, rate, term).await;
        }
    }

    fn add_replacement(&mut self, system: &'static str, replacement: &Replacement) {
        replacement.add_to(&mut self.table, system);
        self.replacements.push(replacement.line(system));
    }

    async fn steady<C: Cluster>(&self, channel: &Channel, callers: usize) -> Timeline {
        Timeline::record(callers, PATIENCE, async || C::write(channel.clone()).await, sleep(self.duration))
            .await
    }

    async fn after_full_load<C: Cluster>(&mut self, cluster: &mut C, rate: f64, elections_before: u64) {
        let peak = (0..3).map(|member| cluster.process(member).usage().peak_resident_bytes).max();
        self.table.add(PIPELINED, C::NAME, rate);
        self.table.add("peak memory of a member under load, MiB", C::NAME, mebibytes(peak.unwrap_or(0)));
        self.table.add(
            "elections under full load",
            C::NAME,
            (cluster.elections().await - elections_before) as f64,
        );
    }

    async fn on_either<C: Cluster>(&mut self, scenario: Scenario, cluster: &mut C) {
        let leader = cluster.leader().await;
        // Changes are seen from a follower that outlives them, steady load from the leader.
        let follower = cluster.channel((leader + 1) % 3);
        let write = async || C::write(follower.clone()).await;
        let mut figures = Vec::new();
        match scenario {
            Scenario::Steady => {
                let before = cluster.process(leader).usage();
                sleep(IDLE).await;
                let (idle, channel) = (cluster.process(leader).usage(), cluster.channel(leader));
                figures = vec![
                    ("memory of the idle leader, MiB", mebibytes(idle.resident_bytes)),
                    ("CPU of the idle leader, %", 100.0 * (idle.cpu - before.cpu).div_duration_f64(IDLE)),
                    ("one in flight, median ms", self.steady::<C>(&channel, 1).await.latency_ms(0.5)),
                    (
                        "64 unary calls in flight, writes/s",
                        self.steady::<C>(&channel, CALLERS).await.per_second(),
                    ),
                ];
            }
            Scenario::NoChange => {
                let (calm, _) = through(write, async {}).await;
                figures.push(("no change: slowest request, ms", calm.latency_ms(1.0)));
            }
            Scenario::RemoveLeader => {
                let (change, _) = through(write, cluster.remove_leader()).await;
                figures = vec![
                    ("remove the leader: slowest request, ms", change.latency_ms(1.0)),
                    ("remove the leader: failed attempts", change.failed as f64),
                ];
            }
            Scenario::AddMember => {
                cluster.preload(200_000_000).await;
                let calm = Timeline::record(CALLERS, PATIENCE, write, sleep(2 * MARGIN)).await;
                let (timeline, took) = through(write, cluster.add_member()).await;
                figures = vec![
                    ("add a member, 200 MB: seconds", took.as_secs_f64()),
                    (
                        "add a member, 200 MB: worst 100 ms, over that of no change",
                        timeline.worst_window() / calm.worst_window(),
                    ),
                ];
            }
            Scenario::KillLeader | Scenario::FreezeLeader => {
                let (signal, name) = match scenario {
                    Scenario::KillLeader => (Signal::KILL, "kill -9 the leader: pause, ms"),
                    _ => (Signal::STOP, "freeze the leader: pause, ms"),
                };
                let fail = async {
                    sleep(MARGIN).await;
                    cluster.process(leader).signal(signal);
                    sleep(4 * MARGIN).await;
                };
                figures.push((
                    name,
                    Timeline::record(4, FAILOVER_PATIENCE, write, fail).await.longest_pause_ms(),
                ));
            }
            Scenario::Kv | Scenario::Churn | Scenario::ReplaceAll => {
                unreachable!("these differ between the systems")
            }
        }
        figures.into_iter().for_each(|(name, value)| self.table.add(name, C::NAME, value));
    }

    /// Load goes through every member alike, since the lead visits each.
    async fn churn(&mut self, frappe: Frappe) {
        let (channels, turn): (Vec<_>, _) =
            ((0..5).map(|member| frappe.channel(member)).collect(), Cell::new(0));
        let write = async || Frappe::write(channels[turn.replace(turn.get() + 1) % 5].clone()).await;
        let calm = Timeline::record(CALLERS, PATIENCE, write, sleep(self.duration)).await;
        let mut churn = Churn::new(&frappe.group).await;
        let changing = async { drop(tokio::time::timeout(self.duration, churn.run(10)).await) };
        let timeline = Timeline::record(CALLERS, PATIENCE, write, changing).await;
        for (name, value) in [
            (
                "ten changes a second: changes made a second",
                f64::from(churn.changes) / self.duration.as_secs_f64(),
            ),
            (
                "ten changes a second: % of steady throughput",
                100.0 * timeline.per_second() / calm.per_second(),
            ),
            ("ten changes a second: failed attempts", timeline.failed as f64),
        ] {
            self.table.add(name, Frappe::NAME, value);
        }
    }
}

/// The load through a change and its margins, and how long the change took.
async fn through(write: impl AsyncFn() -> bool, change: impl Future<Output = ()>) -> (Timeline, Duration) {
    let mut took = Duration::ZERO;
    let during = async {
        sleep(MARGIN).await;
        let began = Instant::now();
        change.await;
        took = began.elapsed();
        sleep(MARGIN).await;
    };
    (Timeline::record(CALLERS, PATIENCE, write, during).await, took)
}

/// redis-benchmark takes a count and not a time, so a short first round finds the count.
async fn redis_benchmark(address: SocketAddr, test: &str, duration: Duration) -> anyhow::Result<f64> {
    let round = async |requests: f64| {
        let (host, port) = (address.ip(), address.port());
        let flags = format!(
            "-h {host} -p {port} -t {test} -n {requests:.0} -c {CALLERS} -d {COMMAND_BYTES} -r 1000 --csv"
        );
        let output = Command::new("redis-benchmark").args(flags.split(' ')).output().await;
        let output = output.context("cannot run redis-benchmark")?;
        let text = String::from_utf8_lossy(&output.stdout);
        ensure!(
            output.status.success(),
            "redis-benchmark failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        let rate = text
            .lines()
            .last()
            .and_then(|line| line.split(',').nth(1)?.trim_matches('"').parse::<f64>().ok());
        rate.with_context(|| format!("no rate in the output of redis-benchmark: {text}"))
    };
    round(round(10_000.0).await? * duration.as_secs_f64()).await
}
