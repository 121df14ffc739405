//! What a release has stored must open in every later one. Never regenerate a released fixture:
//! add a folder for the new version beside it.

use std::{collections::BTreeMap, fs, path::Path, sync::Arc};

use frappe_core::{Body, Boot, Envelope, HistoryRequest, Kind, MemberId, Message, Piece, Position};
use frappe_simulator::{SimDisk, storage::history_after};
use frappe_store::{
    Contents, Disk, Error, FORMAT_VERSION, Recovered, Volume,
    backup::{Part, Reader, Summary},
};

pub fn fixture(folder: &str) -> BTreeMap<String, Vec<u8>> {
    let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(folder)).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    paths.map(|path| (path.file_name().unwrap().to_str().unwrap().into(), fs::read(path).unwrap())).collect()
}

pub fn open(files: BTreeMap<String, Vec<u8>>, group: &str, claim: &str) -> Result<Contents, Error> {
    Volume::open(Arc::new(SimDisk::with_files(files)), Default::default(), group, claim, MemberId(1))?
        .recover(1)
}

#[test]
fn a_volume_of_version_1_opens_whole() {
    let Ok(Contents::Member(recovered)) = open(fixture("volume-1"), "simulated", "") else {
        panic!("refused")
    };
    let Recovered { boot, history_store, .. } = *recovered;
    let trunk_state = &boot.state.trunk_state;
    assert_eq!(
        (trunk_state.epoch, trunk_state.branch.generation, trunk_state.branch.retired.len()),
        (1, 1, 1)
    );
    assert_eq!(trunk_state.cursor.position, Position(12));
    let pending = boot.state.trunk_log().seal().expect("a RECON is pending");
    assert!(boot.state.logs[&pending.id].entry(pending.root + 1).unwrap().batch().is_some());
    assert_eq!(boot.state.contacts.iter().map(|contact| &contact.name).max().unwrap(), "D");

    let snapshot = history_store.snapshot().unwrap();
    assert_eq!(snapshot.info.cursor.position, Position(7));
    assert_eq!(snapshot.read_app(0, 10_000).unwrap(), b"the state after seven commands. ".repeat(20));

    let (mut replay, mut commands, mut kinds) =
        (history_store.replay(Position(6)).unwrap(), BTreeMap::new(), [false; 2]);
    while let Some(committed) = replay.next_entry().unwrap() {
        kinds[0] |= matches!(committed.entry.body, Some(Body::Noop(())));
        kinds[1] |= committed.entry.recon().is_some();
        if let Some(delivery) = committed.applied.delivery {
            commands.extend((delivery.first.position.0..).zip(delivery.commands));
        }
    }
    assert_eq!(kinds, [true; 2]);
    let later: Vec<_> =
        commands.range(8..).map(|(_, command)| (command.payload[0], command.payload.len())).collect();
    assert_eq!(later, [(7, 700), (8, 700), (9, 700), (10, 700), (11, 8)]);
    assert_eq!((commands[&12].session, commands[&12].sequence, &commands[&12].tag[..]), (7, 1, &b"tag"[..]));
}

#[test]
fn a_volume_of_version_2_opens_whole_with_its_backlog() {
    let Ok(Contents::Member(recovered)) = open(fixture("volume-2"), "simulated", "") else {
        panic!("refused")
    };
    let Recovered { boot: Boot { state, .. }, history_store, .. } = *recovered;
    assert_eq!((state.level, state.trunk_state.cursor.position), (2, Position(7)));
    assert_eq!(history_store.snapshot().unwrap().info.cursor.position, Position(7));
    let [backlog] = state.backlogs().collect::<Vec<_>>()[..] else { panic!("it has one backlog") };
    let request = HistoryRequest { backlog_of: Some(backlog.branch), ..history_after(backlog.after, None) };
    let Ok(Piece::Entries(entries)) = history_store.serve(request, 0) else {
        panic!("the backlog cannot be read")
    };
    let commands = entries.iter().flat_map(|entry| entry.batch().unwrap().decode_commands());
    assert_eq!(commands.map(|command| command.payload[0]).collect::<Vec<_>>(), (8..18).collect::<Vec<u8>>());
}

#[test]
fn a_volume_of_version_3_opens_whole_with_its_ticks_leases_and_annotations() {
    let Ok(Contents::Member(recovered)) = open(fixture("volume-3"), "simulated", "") else {
        panic!("refused")
    };
    let Recovered { boot: Boot { state, .. }, history_store, .. } = *recovered;
    let trunk = &state.trunk_state;
    assert_eq!((state.level, trunk.cursor.position, trunk.last_tick()), (4, Position(7), Position(1)));
    let lease = trunk.leases().unwrap().get("cron").unwrap();
    assert_eq!((lease.holder, lease.duration_millis, lease.token), (7, 5000, 1));
    let notes = trunk.annotations();
    assert_eq!([2, 3, 4].map(|position| notes.version_at(Position(position))), [1, 2, 3]);
    assert!(
        notes.is_skipped(Position(2)) && notes.is_migration(Position(3)) && notes.amended_at() == Position(4)
    );

    let backlog = state.backlogs().next().unwrap();
    let request = HistoryRequest { backlog_of: Some(backlog.branch), ..history_after(backlog.after, None) };
    let Ok(Piece::Entries(entries)) = history_store.serve(request, 0) else {
        panic!("the backlog cannot be read")
    };
    let commands = entries.iter().flat_map(|entry| entry.batch().unwrap().decode_commands());
    let services: Vec<_> = commands.filter_map(|command| command.service).collect();
    assert_eq!(services[0].lease.as_ref().map(|lease| &lease.name[..]), Some("cron"));
    assert_eq!(services[1].tick.map(|tick| tick.named_at), Some(Position(14)));
}

#[test]
fn a_volume_that_has_lost_part_of_its_backlog_is_damaged() {
    let mut files = fixture("volume-2");
    let oldest = files.keys().find(|name| name.starts_with("log-")).unwrap().clone();
    files.remove(&oldest);
    assert!(matches!(open(files, "simulated", ""), Ok(Contents::Damaged(why)) if why.contains("missing")));
}

#[test]
fn peer_messages_of_every_version_keep_their_encoding() {
    let (mut kinds, mut appended) = (std::collections::HashSet::new(), 0);
    for bytes in ["messages-1", "messages-2", "messages-3"]
        .into_iter()
        .flat_map(|folder| fixture(folder).into_values())
    {
        let envelope = Envelope::from_bytes(bytes.clone().into()).unwrap();
        assert_eq!(envelope.to_bytes(), bytes, "a field was dropped or renumbered");
        for message in envelope.messages() {
            kinds.insert(std::mem::discriminant(message));
            appended += if let Message::Append(append) = message { append.entries.len() } else { 0 };
        }
    }
    assert!(kinds.len() >= 16 && appended > 0, "{} kinds", kinds.len());
}

/// Returns the bytes that changed, from the start of the file.
fn raise_version(file: &mut [u8]) -> &[u8] {
    file[8..12].copy_from_slice(&(FORMAT_VERSION + 1).to_le_bytes());
    let checksum = crc32c::crc32c(&file[..12]);
    file[12..16].copy_from_slice(&checksum.to_le_bytes());
    &file[..16]
}

#[test]
fn an_unknown_format_version_is_refused_by_name() {
    for name in fixture("volume-1").into_keys() {
        let mut files = fixture("volume-1");
        raise_version(files.get_mut(&name).unwrap());
        let newest = if name.starts_with("log-") { 3 } else { 1 };
        let error = open(files, "simulated", "").err().expect("it opened").to_string();
        assert!(error.starts_with(&format!(
            "{name} has format version 4, and this release reads only up to version {newest}"
        )));
    }
}

#[test]
fn a_volume_of_another_group_is_refused_and_a_copy_in_another_claim_does_not_vote() {
    assert!(matches!(open(fixture("volume-1"), "other", ""), Err(Error::OtherGroup { .. })));
    assert!(
        matches!(open(fixture("volume-1"), "simulated", "new"), Ok(Contents::Damaged(why)) if why.contains("copy"))
    );
}

fn read_backup(bytes: &[u8]) -> Result<(Vec<Part>, Summary), Error> {
    let (mut reader, mut parts) = (Reader::default(), Vec::new());
    reader.feed(bytes);
    while let Some(part) = reader.next_part()? {
        parts.push(part);
    }
    Ok((parts, reader.finish()?))
}

#[test]
fn a_backup_of_version_1_opens_whole() {
    let (parts, Summary { head, .. }) = read_backup(&fixture("backup-1")["backup"]).unwrap();
    assert_eq!(
        (&head.group[..], head.epoch, head.snapshot_position, head.position),
        ("simulated", 1, Position(7), Position(12))
    );
    let (mut state, mut log) = (Vec::new(), Vec::new());
    for part in parts {
        match part {
            Part::Head(_) => {}
            Part::Snapshot(data) => state.extend(data),
            Part::Commands { commands, .. } => log.extend(commands),
        }
    }
    assert_eq!(state, b"the state after seven commands. ".repeat(20));
    let log: Vec<_> =
        log.iter().map(|command| (command.payload[0], command.payload.len(), &command.tag[..])).collect();
    assert_eq!(log, [(7, 700, &b""[..]), (8, 700, b""), (9, 700, b""), (10, 700, b""), (11, 8, b"tag")]);
}

#[test]
fn a_backup_with_a_tick_a_migration_and_blanks_opens_whole() {
    let (parts, Summary { head, .. }) = read_backup(&fixture("backup-3")["backup"]).unwrap();
    assert_eq!(
        (head.snapshot_position, head.snapshot_version(), head.position),
        (Position(7), 3, Position(21))
    );
    let others = parts.into_iter().filter_map(|part| match part {
        Part::Commands { position, version, commands, .. } => Some((position.0, version, commands[0].kind())),
        _ => None,
    });
    assert_eq!(
        others.filter(|(.., kind)| *kind != Kind::Command).collect::<Vec<_>>(),
        [
            (15, 3, Kind::Tick),
            (19, 3, Kind::Blank),
            (20, 4, Kind::Migration { previous: 3 }),
            (21, 5, Kind::Blank)
        ]
    );
}

#[test]
fn a_volume_of_version_1_opens_whole_with_a_staged_epoch_and_in_it() {
    let disk = Arc::new(SimDisk::with_files(fixture("staged-1")));
    let mut volume = Volume::open(disk, Default::default(), "simulated", "", MemberId(1)).unwrap();
    let bootstrap = volume.staged().expect("an epoch is staged").clone();
    let place = |contents| match contents {
        Ok(Contents::Member(recovered)) => {
            let trunk_state = &recovered.boot.state.trunk_state;
            (
                trunk_state.epoch,
                trunk_state.cursor.position,
                recovered.history_store.snapshot().unwrap().info.cursor.position,
            )
        }
        _ => panic!("refused"),
    };
    assert_eq!(place(volume.recover(1)), (2, Position(11), Position(7)));
    assert_eq!(place(volume.join(&bootstrap, false, Vec::new(), 1)), (3, Position(9), Position(7)));
}

#[test]
fn a_member_keeps_its_history_if_the_staged_one_cannot_be_opened() {
    let disk = SimDisk::with_files(fixture("staged-1"));
    let mut volume =
        Volume::open(Arc::new(disk.clone()), Default::default(), "simulated", "", MemberId(1)).unwrap();
    let bootstrap = volume.staged().unwrap().clone();
    let mut files = disk.files();
    let head = raise_version(files.get_mut("epoch-3.log-0000000001").unwrap());
    disk.open("epoch-3.log-0000000001").unwrap().write_at(head, 0).unwrap();
    assert!(matches!(volume.join(&bootstrap, false, Vec::new(), 1), Err(Error::UnknownVersion { .. })));
    assert!(disk.files() == files);
}

#[test]
fn no_file_of_any_epoch_is_removed_from_a_volume_whose_identity_is_damaged() {
    let mut files = fixture("staged-1");
    files.get_mut("identity").unwrap()[30] ^= 1;
    let disk = SimDisk::with_files(files.clone());
    let mut volume =
        Volume::open(Arc::new(disk.clone()), Default::default(), "simulated", "", MemberId(1)).unwrap();
    assert!(matches!(volume.recover(1), Ok(Contents::Damaged(_))));
    volume.unstage().unwrap();
    assert!(disk.files() == files);
}
