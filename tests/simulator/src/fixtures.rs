//! Writes the fixtures of the present format: one member's volume, and a message of each kind.

use std::{collections::HashMap, fs, io, mem::discriminant, path::Path};

use frappe_core::{Message, Position};
use frappe_store::FORMAT_VERSION;

use crate::{Cluster, TIMEOUT};

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;

/// Fails if this version has fixtures already: a released one must never change.
pub fn write(folder: &Path) -> io::Result<()> {
    let [volume, messages] =
        ["volume", "messages"].map(|kind| folder.join(format!("{kind}-{FORMAT_VERSION}")));
    [&volume, &messages].into_iter().try_for_each(fs::create_dir)?;
    let cluster = story();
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

/// C becomes a voter without the state. Some of its backlog is spilled and some is fetched. It then
/// installs a snapshot of the first seven commands, and has yet to fetch the eighth.
fn story() -> Cluster {
    let mut cluster = Cluster::scripted(3, 2);
    cluster.raise_level(A);
    cluster.record();
    cluster.separate(&[C], &[A, B]);
    (0..8).for_each(|_| _ = cluster.commit(A, 700));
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
    (0..4).for_each(|_| _ = cluster.commit(A, 700));
    cluster.read(B);
    cluster.run_for(TIMEOUT);
    cluster
}
