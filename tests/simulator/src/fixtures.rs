//! Writes the fixtures of the present format: one member's volume, a backup, and a message of each kind.

use std::{collections::HashMap, fs, io, mem::discriminant, path::Path};

use frappe_core::{Amendment, Command, LeaseRequest, Message, Position, Rise, Tick};
use frappe_store::FORMAT_VERSION;

use crate::{Cluster, TIMEOUT, app::Asked};

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;

/// Fails if this version has fixtures already: a released one must never change.
pub fn write(folder: &Path) -> io::Result<()> {
    let [volume, backup, messages] =
        ["volume", "backup", "messages"].map(|kind| folder.join(format!("{kind}-{FORMAT_VERSION}")));
    [&volume, &backup, &messages].into_iter().try_for_each(fs::create_dir)?;
    let mut cluster = story();
    let end = cluster.replica(A).state().trunk_state.cursor;
    let exported = cluster.export(A, end, |_| {}).ok_or_else(|| io::Error::other("the backup failed"))?;
    fs::write(backup.join("backup"), exported.bytes)?;
    cluster.members[C]
        .disk
        .files()
        .iter()
        .try_for_each(|(name, bytes)| fs::write(volume.join(name), bytes))?;

    let mut largest = HashMap::new();
    for (.., envelope) in cluster.network.tape.iter().flatten() {
        for message in envelope.messages() {
            let mut alone = envelope.clone();
            alone.retain(|other| other == message);
            let name = format!("{message:?}").split('(').next().unwrap_or_default().to_lowercase();
            let kept = largest.entry(discriminant(message)).or_insert((name, alone.to_bytes()));
            kept.1 = std::cmp::max_by_key(kept.1.clone(), alone.to_bytes(), |bytes| bytes.len());
        }
    }
    largest.values().try_for_each(|(name, bytes)| fs::write(messages.join(name), bytes))
}

fn commit_a_lease_and_a_tick(cluster: &mut Cluster) {
    let lease = LeaseRequest { name: "cron".into(), holder: 7, duration_millis: 5000, replaces: 0 };
    let tick = Tick { deadline: 1, named_at: cluster.position(A) };
    cluster.submit(A, vec![(Asked::Service, Command::lease(lease)), (Asked::Service, Command::tick(tick))]);
    cluster.until("the tick commits", |cluster| cluster.position(A) > tick.named_at);
}

/// Raises the app version with a migration and without one, and skips the last command.
fn commit_notes(cluster: &mut Cluster) {
    let (end, annotations) = (cluster.position(A), cluster.replica(A).state().trunk_state.annotations());
    let (previous, follows) = (annotations.version(), annotations.amended_at());
    let notes = [
        Command::rise(Rise { previous, version: previous + 1, migrates: true }),
        Command::rise(Rise { previous: previous + 1, version: previous + 2, migrates: false }),
        Command::amendment(Amendment { skip: end, follows, ..Amendment::default() }),
    ];
    cluster.submit(A, notes.map(|note| (Asked::Service, note)).into());
    cluster.until("the notes commit", |cluster| cluster.position(A) == end + 2);
}

/// C becomes a voter without the state. Some of its backlog is spilled and some is fetched. It then
/// installs a snapshot of a tick, four commands and two notes, and has yet to fetch the next command.
fn story() -> Cluster {
    let mut cluster = Cluster::scripted(3, 2);
    cluster.raise_level(A);
    cluster.record();
    cluster.separate(&[C], &[A, B]);
    commit_a_lease_and_a_tick(&mut cluster);
    cluster.commit(A, 700);
    commit_notes(&mut cluster);
    (0..4).for_each(|_| _ = cluster.commit(A, 700));
    cluster.run_for(TIMEOUT);
    let cursor = cluster.checker.point(Position(7)).cursor;
    for m in [A, B] {
        cluster.with_store(m, |process| {
            let mut upload = process.history_store.upload(cursor)?;
            upload.append(&b"the state after seven commands. ".repeat(20))?;
            upload.finish()?;
            process.history_store.clip(frappe_store::Keep::ForTransfers, 0)
        });
    }
    cluster.allow(|_, _, message| !matches!(message, Message::History(history) if !history.for_vote));
    cluster.reconfigure(A, &[A, B, C]);
    (0..6).for_each(|_| _ = cluster.commit(A, 700));
    cluster.reconnect();
    cluster.until("C has the snapshot", |cluster| cluster.position(C) == Position(7));
    cluster.run_for(2 * TIMEOUT);
    commit_a_lease_and_a_tick(&mut cluster);
    (0..4).for_each(|_| _ = cluster.commit(A, 700));
    commit_notes(&mut cluster);
    cluster.read(B);
    cluster.run_for(TIMEOUT);
    cluster
}
