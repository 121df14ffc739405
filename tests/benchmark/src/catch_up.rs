//! A voter that was frozen catches up over a slow link, while the group writes as fast as it can.

use std::time::Duration;

use anyhow::{Context, ensure};
use frappe_api::v1::StatusRequest;
use frappe_process_tests::{App, Setup};
use rustix::process::Signal;
use tokio::time::{Instant, sleep};

use crate::{
    Repeat,
    cluster::Cluster,
    disk,
    frappe::Frappe,
    table::{Table, mebibytes},
};

const ROUND_TRIP: Duration = Duration::from_millis(50);
const FREEZE: Duration = Duration::from_secs(3);
const COMMAND_BYTES: usize = 64 << 10;
/// All that one stream may have waiting.
const IN_FLIGHT: usize = (8 << 20) / COMMAND_BYTES;
const WARM_UP: Duration = Duration::from_secs(1);
/// A follower has caught up when it has committed what the leader had committed this long before.
/// One that is fed by the leader is half a round trip behind.
const LEVEL_WITHIN: Duration = Duration::from_millis(150);
/// This also bounds the log, which is never clipped here.
const GIVE_UP_AFTER: Duration = Duration::from_secs(40);

const COLUMN: &str = "Frappe";

/// How far a member's committed log had come at some time.
#[derive(Clone, Copy)]
struct Progress {
    position: u64,
    at: Instant,
}

impl Progress {
    async fn of(app: &App) -> anyhow::Result<Self> {
        let status = app.log().status(StatusRequest {}).await?.into_inner();
        Ok(Self { position: status.committed.context("no committed cursor")?.position, at: Instant::now() })
    }

    fn mebibytes_since(self, earlier: Self) -> f64 {
        mebibytes(self.position.saturating_sub(earlier.position) * COMMAND_BYTES as u64)
    }

    fn rate_since(self, earlier: Self) -> f64 {
        self.mebibytes_since(earlier) / (self.at - earlier.at).as_secs_f64()
    }
}

pub async fn run(repeat: Repeat) -> anyhow::Result<()> {
    let mut table = Table::new(&[COLUMN]);
    for _ in 0..repeat.runs {
        disk::settle().await?;
        // With a clipped log, an empty snapshot would carry the follower past what it has missed.
        let setup = Setup::voters(3).proxied().flag(format!("--log-limit-bytes={}", 1u64 << 40));
        let frappe = Frappe::start(setup).await;
        frappe.group.network.delay(ROUND_TRIP / 2);
        let leader = frappe.leader().await;
        tokio::select! {
            result = measure(&frappe, leader, repeat.duration(), &mut table) => result?,
            _ = frappe.stream(leader, IN_FLIGHT, COMMAND_BYTES, Duration::MAX) => unreachable!("it never ends"),
        }
    }
    table.print(false);
    Ok(())
}

async fn measure(frappe: &Frappe, leader: usize, steady: Duration, table: &mut Table) -> anyhow::Result<()> {
    let follower = &frappe.group[(leader + 1) % 3];
    let leader_app = frappe.group[leader].app();
    let follower_app = follower.app();
    // The load borrows the group, so the process is signalled by its id. It is a child that is not reaped yet.
    let pid = follower.sidecar.as_ref().context("the follower does not run")?.pid();
    let pid = rustix::process::Pid::from_raw(pid.try_into()?).context("the follower has no process id")?;

    sleep(WARM_UP).await;
    let start = Progress::of(&leader_app).await?;
    sleep(steady).await;
    let fetched_before = follower.observe().await.fetched_bytes;
    let follower_at_freeze = Progress::of(&follower_app).await?;
    let frozen = Progress::of(&leader_app).await?;
    rustix::process::kill_process(pid, Signal::STOP)?;
    sleep(FREEZE).await;
    let thawed = Progress::of(&leader_app).await?;
    rustix::process::kill_process(pid, Signal::CONT)?;

    let mut goal = thawed;
    let (reached, is_level) = loop {
        sleep(LEVEL_WITHIN).await;
        let reached = Progress::of(&follower_app).await?;
        let is_level = reached.position >= goal.position;
        goal = Progress::of(&leader_app).await?;
        if is_level || thawed.at.elapsed() > GIVE_UP_AFTER {
            break (reached, is_level);
        }
    };
    let seconds = (reached.at - thawed.at).as_secs_f64();
    let fetched = mebibytes(follower.observe().await.fetched_bytes - fetched_before);
    for (name, value) in [
        ("writes before the freeze, MiB/s", frozen.rate_since(start)),
        ("writes during the freeze, MiB/s", thawed.rate_since(frozen)),
        ("behind at the thaw, MiB", thawed.mebibytes_since(follower_at_freeze)),
        ("writes while it catches up, MiB/s", goal.rate_since(thawed)),
        ("it fetches, MiB/s", fetched / seconds),
        (
            "its log grows, fetched or sent by the leader, MiB/s",
            reached.mebibytes_since(follower_at_freeze) / seconds,
        ),
    ] {
        table.add(name, COLUMN, value);
    }
    ensure!(
        is_level,
        "after {seconds:.0} s the follower is still {:.0} MiB behind",
        goal.mebibytes_since(reached)
    );
    table.add("caught up after, s", COLUMN, seconds);
    Ok(())
}
