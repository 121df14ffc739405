//! Every kind of caller at about its limit, none of which reads. The measure fails if it misses its bound.

use anyhow::ensure;
use frappe_api::{
    backup::{ReadRequest, backup_client::BackupClient},
    v1::{LoadSnapshotRequest, ProposeRequest, ProposeStreamRequest},
};
use frappe_process_tests::{Group, Setup, noise};
use futures::{StreamExt, stream};
use tokio::time::{Duration, Instant, sleep};

use crate::{
    state::{MEGABYTE, save_snapshot},
    table::{Table, mebibytes},
};

const BOUND_MIB: f64 = 256.0;
const COMMAND_BYTES: usize = 2 * MEGABYTE;
const FIRST_COMMANDS: usize = 40;
const SUBSCRIBERS: usize = 250;
const STREAMS: usize = 100;
const COMMANDS_PER_STREAM: usize = 2;

pub async fn run() -> anyhow::Result<()> {
    let mut group = Setup::voters(2).patient().start().await;
    let mut table = Table::new(&["leader's peak MiB", "seconds"]);
    let mut began = Instant::now();
    let mut note = |group: &mut Group, row| {
        let peak = mebibytes(group[0].process().usage().peak_resident_bytes);
        table.add(row, "leader's peak MiB", peak);
        table.add(row, "seconds", std::mem::replace(&mut began, Instant::now()).elapsed().as_secs_f64());
        peak
    };
    let (app, command) = (group[0].app(), noise(0, COMMAND_BYTES));
    let mut cursors = Vec::new();
    for _ in 0..FIRST_COMMANDS {
        cursors.push(app.propose(command.clone()).await);
    }
    save_snapshot(&app, cursors[0], 20).await?;
    note(&mut group, "40 commands of 2 MB, and a snapshot of 20 MB");

    // Each caller has a connection of its own, and the subscribers are spread over the log.
    let mut subscriptions = Vec::new();
    for &cursor in cursors.iter().cycle().take(SUBSCRIBERS) {
        subscriptions.push(group[0].app().subscribe(Some(cursor)).await);
    }
    let mut reader = app.subscribe(Some(cursors[0])).await;
    reader.reach(FIRST_COMMANDS as u64).await;
    note(&mut group, "250 subscribers do not read, and one reads the log");

    let (mut loads, mut backups, mut streams) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..4 {
        loads.push(group[0].app().log().load_snapshot(LoadSnapshotRequest::default()).await?);
    }
    backups.push(BackupClient::new(group[0].app().0).read(ReadRequest::default()).await?);
    group[1].freeze().await;
    let proposals = vec![ProposeRequest { command, ..Default::default() }];
    let request = ProposeStreamRequest { proposals, ..Default::default() };
    for _ in 0..STREAMS {
        let requests = stream::repeat(request.clone()).take(COMMANDS_PER_STREAM).chain(stream::pending());
        streams.push(group[0].app().log().propose_stream(requests).await?);
    }
    sleep(Duration::from_secs(3)).await;
    note(&mut group, "4 loads and a backup do not read, and 100 streams send 400 MB without a quorum");

    group[1].thaw();
    reader.reach((FIRST_COMMANDS + STREAMS * COMMANDS_PER_STREAM) as u64).await;
    let peak = note(&mut group, "the quorum is back, and the reader gets all of that");
    table.print(false);
    ensure!(peak < BOUND_MIB, "the sidecar used {peak:.0} MiB, and the bound is {BOUND_MIB}");
    Ok(())
}
