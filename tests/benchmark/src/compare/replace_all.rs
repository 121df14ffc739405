//! The scenario replace-all: a run with no change, and then one in which the same group loses all its members.

use std::{
    cell::{Cell, RefCell},
    path::Path,
    time::Duration,
};

use frappe_process_tests::{Kv, PATIENCE};
use tokio::time::sleep;

use super::{CALLERS, MARGIN, through};
use crate::{
    chart,
    cluster::{COMMAND_BYTES, Cluster},
    dev::Dev,
    etcd::{Etcd, KEYS},
    table::Table,
    timeline::Timeline,
};

pub struct Replacement {
    /// The end of the run with no change, as long as `during` if there was enough of it.
    calm: Timeline,
    /// The change, with a margin before and after.
    during: Timeline,
    took: Duration,
}

impl Replacement {
    /// `allowed` is how long the change is expected to take at most.
    async fn measure(
        write: impl AsyncFn() -> bool,
        change: impl Future<Output = ()>,
        allowed: Duration,
    ) -> Self {
        // How long the change takes is not known yet, so this run is made long and cut afterwards.
        let calm = Timeline::record(CALLERS, super::PATIENCE, &write, sleep(allowed + 3 * MARGIN)).await;
        let (during, took) = through(&write, change).await;
        // The first margin warms the group up, and never counts.
        let usable = calm.length.saturating_sub(MARGIN);
        if usable < during.length {
            println!(
                "The change took {took:.1?}, so the run with no change is shorter. Give more --seconds."
            );
        }
        Self { calm: calm.last(usable.min(during.length)), during, took }
    }

    pub fn add_to(&self, table: &mut Table, system: &str) {
        let Self { calm, during, took } = self;
        for (name, value) in [
            ("seconds", took.as_secs_f64()),
            ("failed attempts", during.failed as f64),
            ("slowest request, ms", during.latency_ms(1.0)),
            ("slowest request, over that of no change", during.latency_ms(1.0) / calm.latency_ms(1.0)),
            ("worst 100 ms, writes/s", during.worst_window()),
            ("worst 100 ms, over that of no change", during.worst_window() / calm.worst_window()),
        ] {
            table.add(&format!("replace all three: {name}"), system, value);
        }
        eprintln!("writes/s in each 100 ms with no change: {:.0?}", calm.windows());
        eprintln!("and with the change, which begins after {MARGIN:?}: {:.0?}", during.windows());
    }

    pub fn line(&self, name: &'static str) -> chart::Line {
        chart::Line { name, rates: self.during.windows(), from: MARGIN, took: self.took }
    }
}

/// `frappe replace --all` on a `frappe dev` group of the kv example, with the same writes as etcd gets.
pub async fn on_frappe(allowed: Duration) -> anyhow::Result<Replacement> {
    let dev = Dev::start(&[]).await?;
    let result = replace_kv(&dev, allowed).await;
    dev.finish(result).await
}

async fn replace_kv(dev: &Dev, allowed: Duration) -> anyhow::Result<Replacement> {
    let connection = RefCell::new(Kv::connect(dev.old_follower().address, PATIENCE).await?);
    let count = Cell::new(0);
    let write = async || {
        let mut kv = connection.borrow().clone();
        let key = format!("key{}", count.replace(count.get() + 1) % KEYS);
        redis::Cmd::set(key, &[7u8; COMMAND_BYTES][..]).exec_async(&mut kv.0).await.is_ok()
    };
    // The requests in flight finish on the old connection.
    let move_clients = async {
        match Kv::connect(dev.first_ready_newcomer().await.address, PATIENCE).await {
            Ok(new) => *connection.borrow_mut() = new,
            Err(error) => eprintln!("a member that is ready refuses clients: {error}"),
        }
    };
    let mut replaced = Ok(());
    let change = async { replaced = dev.run_beside("replace --all --timeout 1m", move_clients).await };
    let replacement = Replacement::measure(write, change, allowed).await;
    replaced.map(|()| replacement)
}

pub async fn on_etcd(binary: &Path, allowed: Duration) -> Replacement {
    let mut etcd = Etcd::start(binary).await;
    let connection = RefCell::new(etcd.channel((etcd.leader().await + 1) % 3));
    let write = async || {
        let channel = connection.borrow().clone();
        Etcd::write(channel).await
    };
    Replacement::measure(write, etcd.replace_all(&connection), allowed).await
}
