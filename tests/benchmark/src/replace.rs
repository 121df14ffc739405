//! `frappe replace --all` on a `frappe dev` group with large state and a slow transfer, under paced load.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    io,
    net::SocketAddr,
    time::Duration,
};

use anyhow::{Context, ensure};
use frappe_api::v1::subscribe_response::Event;
use frappe_process_tests::{PATIENCE, Usage, noise, until, within};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use crate::{
    ballast::{self, Client, Tally},
    dev::{Dev, Member},
    state::MEGABYTE,
    table::mebibytes,
    timeline::Timeline,
};

const CALLERS: usize = 16;
const COMMAND_BYTES: usize = 50_000;
/// The load is this much faster than the amount asks for, since the first bytes of a transfer come unpaced.
const HEADROOM: f64 = 1.15;
const DEFAULT_LOG_LIMIT_BYTES: u64 = 64 << 20;
/// The least that a sidecar accepts.
const SLOWEST_TRANSFER: u64 = 64 << 10;
const SAMPLE_PERIOD: Duration = Duration::from_millis(100);
/// Steady load before the change, to compare with.
const CALM: Duration = Duration::from_secs(3);
/// For the snapshots to be saved, and again for the replacement.
const LONGEST_STEP: Duration = Duration::from_secs(600);

const SLOWEST_ALLOWED_MS: f64 = 1000.0;
const MEMORY_ALLOWED_MEBIBYTES: f64 = 128.0;

#[derive(clap::Args)]
pub struct Options {
    /// Move the votes at once, before the new members have the state.
    #[arg(long)]
    now: bool,
    /// The size of the state.
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u64).range(1..=100_000))]
    megabytes: u64,
    /// How much must be written before any new member has the snapshot.
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..=100_000))]
    written_megabytes: u64,
    /// How long the snapshot takes to transfer. The rates of the transfer and of the load follow from it.
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u64).range(1..=300))]
    transfer_seconds: u64,
}

impl Options {
    fn state_bytes(&self) -> u64 {
        self.megabytes * MEGABYTE as u64
    }

    fn transfer_bytes_per_second(&self) -> u64 {
        (self.state_bytes() / self.transfer_seconds).max(SLOWEST_TRANSFER)
    }

    fn commands_per_second(&self) -> f64 {
        let seconds = self.state_bytes() as f64 / self.transfer_bytes_per_second() as f64;
        HEADROOM * self.written_megabytes as f64 / megabytes(1) / seconds
    }

    /// A small state gets a short log, so that it is quick to outgrow.
    fn log_limit_bytes(&self) -> u64 {
        self.state_bytes().min(DEFAULT_LOG_LIMIT_BYTES)
    }
}

fn megabytes(commands: u64) -> f64 {
    commands as f64 * COMMAND_BYTES as f64 / MEGABYTE as f64
}

/// Clients of the app. Each request goes to the member that `address` names when it begins.
struct Clients {
    address: Cell<SocketAddr>,
    idle: RefCell<Vec<Client>>,
    /// What the state must be, given the commands that were acknowledged.
    acknowledged: RefCell<Tally>,
}

impl Clients {
    async fn execute(&self, command: &[u8]) -> io::Result<()> {
        let address = self.address.get();
        let reused = self.idle.borrow_mut().pop().filter(|client| client.address == address);
        let mut client = match reused {
            Some(client) => client,
            None => Client::connect(address).await?,
        };
        client.execute(command).await?;
        self.idle.borrow_mut().push(client);
        self.acknowledged.borrow_mut().add(command);
        Ok(())
    }

    fn count(&self) -> u64 {
        self.acknowledged.borrow().commands
    }
}

/// The commands that were acknowledged while no new member had the snapshot.
#[derive(Default)]
struct BeforeState {
    /// Since the replacement was asked for.
    written: u64,
    /// Since the trunk turned to the new cohort.
    by_new_cohort: u64,
    took: Duration,
}

/// The highest peak of each sidecar, by its member's name and its process. It is sampled throughout,
/// since an old member's process is gone at the end.
type Peaks = BTreeMap<(String, u32), u64>;

pub async fn run(options: Options) -> anyhow::Result<()> {
    let program = std::env::current_exe()?;
    let args = [
        &format!("--sidecar-arg=--transfer-bytes-per-second={}", options.transfer_bytes_per_second()),
        &format!("--sidecar-arg=--log-limit-bytes={}", options.log_limit_bytes()),
        "--",
        program.to_str().context("the benchmark's path is not UTF-8")?,
        "ballast-app",
    ];
    let dev = Dev::start(&args).await?;
    let result = measure(&dev, &options).await;
    dev.finish(result).await
}

/// Gives every member the state in a snapshot, and waits until the log cannot stand in for it.
async fn preload(dev: &Dev, clients: &Clients, options: &Options) -> anyhow::Result<()> {
    clients.execute(&ballast::grow(options.megabytes)).await?;
    // Every member asks its app for a snapshot before the log is half as long again as its limit.
    for seed in 0..(options.log_limit_bytes() * 3 / 2).div_ceil(MEGABYTE as u64) {
        clients.execute(&noise(seed, MEGABYTE)).await?;
    }
    let deadline = Instant::now() + LONGEST_STEP;
    for member in &dev.old {
        while snapshot_bytes(member).await < options.state_bytes() {
            ensure!(Instant::now() < deadline, "{} saves no snapshot", member.name);
            sleep(SAMPLE_PERIOD).await;
        }
        let clipped = async || matches!(member.app.subscribe(None).await.event().await, Event::Reset(_));
        until("the log is clipped", clipped).await;
    }
    Ok(())
}

async fn snapshot_bytes(member: &Member) -> u64 {
    member.status().await.and_then(|status| status.snapshot).map_or(0, |snapshot| snapshot.length)
}

/// How many RECONs the member's trunk holds.
async fn generation(member: &Member) -> anyhow::Result<u64> {
    let status = member.status().await.with_context(|| format!("{} gives no status", member.name))?;
    Ok(status.branches.first().map_or(0, |branch| branch.generation))
}

/// Counts until a new member has the snapshot. Each count is taken before the look that finds that
/// none has it, so the figures err on the low side.
async fn count_until_state_arrives(dev: &Dev, clients: &Clients, found: &mut BeforeState) {
    let began = Instant::now();
    let first = clients.count();
    let mut turned_at = None;
    let mut newcomers = Vec::new();
    loop {
        let count = clients.count();
        if newcomers.len() < dev.old.len() {
            newcomers = dev.newcomers();
        }
        if join_all(newcomers.iter().map(snapshot_bytes)).await.iter().any(|&bytes| bytes > 0) {
            return;
        }
        *found = BeforeState {
            written: count - first,
            by_new_cohort: turned_at.map_or(0, |turned_at| count.saturating_sub(turned_at)),
            took: began.elapsed(),
        };
        if turned_at.is_none()
            && let Some(status) = dev.old[0].status().await
            && status.branches.first().is_some_and(|trunk| trunk.voters.iter().all(|name| dev.is_new(name)))
        {
            // The old cohort may have ordered the requests that are in flight now.
            turned_at = Some(clients.count() + CALLERS as u64);
        }
        sleep(SAMPLE_PERIOD).await;
    }
}

fn sample_memory(dev: &Dev, peaks: &mut Peaks) {
    for member in dev.old.iter().cloned().chain(dev.newcomers()) {
        let peak = peaks.entry((member.name, member.pid)).or_default();
        *peak = Usage::of(member.pid).peak_resident_bytes.max(*peak);
    }
}

async fn measure(dev: &Dev, options: &Options) -> anyhow::Result<()> {
    let set_up = Instant::now();
    let clients = Clients {
        address: Cell::new(dev.old_follower().address),
        idle: RefCell::default(),
        acknowledged: RefCell::default(),
    };
    preload(dev, &clients, options).await?;
    let rate = options.commands_per_second();
    println!(
        "Saved {} MB on each member in {:.1} s. Transfers go at {:.1} MB/s, and the load at {:.1} MB/s.",
        options.megabytes,
        set_up.elapsed().as_secs_f64(),
        options.transfer_bytes_per_second() as f64 / MEGABYTE as f64,
        rate * megabytes(1),
    );

    let command = noise(0, COMMAND_BYTES);
    let write = async || {
        clients.execute(&command).await.inspect_err(|error| eprintln!("a request failed: {error}")).is_ok()
    };
    let calm = Timeline::record_paced(CALLERS, rate, PATIENCE, write, sleep(CALM)).await;
    let generation_before = generation(&dev.old[0]).await?;

    let now = if options.now { " --now" } else { "" };
    let words = format!("replace --all{now} --timeout {}s", LONGEST_STEP.as_secs());
    let mut before_state = BeforeState::default();
    let mut peaks = Peaks::new();
    let beside = async {
        let move_clients = async { clients.address.set(dev.first_ready_newcomer().await.address) };
        let watch_memory = async {
            loop {
                sample_memory(dev, &mut peaks);
                sleep(SAMPLE_PERIOD).await;
            }
        };
        tokio::join!(move_clients, count_until_state_arrives(dev, &clients, &mut before_state), watch_memory);
    };
    let mut replaced = Ok(());
    let change = async { replaced = dev.run_beside(&words, beside).await };
    let during = Timeline::record_paced(CALLERS, rate, PATIENCE, write, change).await;
    sample_memory(dev, &mut peaks);

    let written = megabytes(before_state.written);
    println!(
        "{written:.1} MB were written in the {:.1} s before a new member had the snapshot. The new cohort committed {:.1} MB of them.",
        before_state.took.as_secs_f64(),
        megabytes(before_state.by_new_cohort),
    );
    for (name, timeline) in [("Before", &calm), ("During", &during)] {
        println!(
            "{name}: {:.1} MB/s, {} failed, the slowest request {:.0} ms, ending at {:.1} s.",
            timeline.per_second() * megabytes(1),
            timeline.failed,
            timeline.latency_ms(1.0),
            timeline.slowest_ended().as_secs_f64(),
        );
    }
    let each: Vec<_> =
        peaks.iter().map(|((name, _), &peak)| format!("{name} {:.0}", mebibytes(peak))).collect();
    println!("Peak memory of each sidecar, MiB: {}.", each.join(", "));
    replaced?;
    let new = dev.newcomers();
    let recons = generation(new.first().context("there is no new member")?).await? - generation_before;
    println!("Replaced all three members in {:.1} s, with {recons} RECON.", during.length.as_secs_f64());

    ensure!(calm.failed + during.failed == 0, "no request may fail");
    for member in &new {
        let tally = within("a read", Client::connect(member.address).await?.read()).await?;
        let expected = *clients.acknowledged.borrow();
        ensure!(tally == expected, "{} has {tally:?}, but {expected:?} was acknowledged", member.name);
    }
    println!("Every new member's app checked the snapshot's bytes, and has each command once.");
    ensure!(during.latency_ms(1.0) < SLOWEST_ALLOWED_MS, "no request may take a second");
    ensure!(peaks.len() == 2 * dev.old.len(), "there must be three new sidecars, and none may restart");
    let small = |&peak: &u64| mebibytes(peak) < MEMORY_ALLOWED_MEBIBYTES;
    ensure!(peaks.values().all(small), "every sidecar must stay under {MEMORY_ALLOWED_MEBIBYTES} MiB");
    let asked = options.written_megabytes;
    ensure!(written >= asked as f64, "{asked} MB must be written before a new member has the snapshot");
    ensure!(recons == 1, "it must take one RECON");
    ensure!(!options.now || before_state.by_new_cohort > 0, "the new cohort must commit without the state");
    Ok(())
}
