//! Writes the fixtures of the present format: one member's volume, a message of each kind, a backup,
//! and a volume that was restored from it and has yet another epoch staged.

use std::{collections::HashMap, fs, io, mem::discriminant, path::Path};

use frappe_core::{Command, Message, Recon};
use frappe_store::FORMAT_VERSION;

use crate::{Cluster, TIMEOUT, app::Asked};

/// Fails if this version has fixtures already: a released one must never change.
pub fn write(folder: &Path) -> io::Result<()> {
    let [volume, messages, backups, staged] = ["volume", "messages", "backup", "staged"]
        .map(|kind| folder.join(format!("{kind}-{FORMAT_VERSION}")));
    [&volume, &messages, &backups, &staged].into_iter().try_for_each(fs::create_dir)?;
    let save = |cluster: &Cluster, to: &Path| {
        cluster.members[1].disk.files().iter().try_for_each(|(name, bytes)| fs::write(to.join(name), bytes))
    };
    let mut cluster = story();
    save(&cluster, &volume)?;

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
    largest.values().try_for_each(|(name, bytes)| fs::write(messages.join(name), bytes))?;

    let backup = cluster.export(1, cluster.checker.point(12).cursor, |_| {}).expect("B has all twelve");
    fs::write(backups.join("backup"), &backup.bytes)?;
    cluster.restore(&[1], &backup, Some(11));
    let birth = cluster.conceive(&[1], &backup, Some(9));
    cluster.stage(1, &birth, &backup.bytes, Some(9)).map_err(io::Error::other)?;
    save(&cluster, &staged)
}

/// B sees an election, a snapshot, a retirement and a session, and ends with a RECON pending.
fn story() -> Cluster {
    let mut cluster = Cluster::scripted(4, 3);
    let (a, b, c, d) = (0, 1, 2, 3);
    cluster.record();
    cluster.separate(&[d], &[a, b, c]);
    cluster.submit(b, Asked::Session(7), Command { session: 7, open_seconds: 600, ..Command::default() });
    for _ in 0..7 {
        cluster.commit(b, 700);
    }
    cluster.run_for(TIMEOUT);
    let cursor = cluster.checker.point(7).cursor;
    for m in [a, b, c] {
        cluster.with_store(m, |process| {
            let mut upload = process.archive.upload(cursor)?;
            upload.append(&b"the state after seven commands. ".repeat(20))?;
            upload.finish()?;
            process.archive.clip(frappe_store::Keep::ForTransfers, 0)
        });
    }
    cluster.separate(&[a], &[b, c]);
    cluster.elect(c, cluster.trunk_branch(c));
    cluster.allow(move |from, _, message| !(from == c && matches!(message, Message::Join(_))));
    cluster.reconnect();
    cluster.read(b);
    cluster.run_for(3 * TIMEOUT);
    let retiring = Recon { retire: vec![cluster.members[d].id], ..cluster.recon(c, &[b, a, c]) };
    cluster.request(c, retiring).expect("C leads");
    for _ in 0..4 {
        cluster.commit(b, 700);
    }
    let (op, command) = cluster.checker.new_command(7, 8);
    cluster.submit(b, Asked::Command(op), Command { session: 7, sequence: 1, tag: "tag".into(), ..command });
    cluster.run_for(TIMEOUT);
    cluster.separate(&[b], &[a, c]);
    cluster.reconfigure(b, &[b]);
    cluster.propose(b);
    cluster.run_for(TIMEOUT);
    cluster
}
