//! Members that apply the same faulty log, and that crash, restore and write checkpoints at random, against a model.

use std::{collections::BTreeMap, io::Read, os::unix::fs::FileExt, time::UNIX_EPOCH};

use fastrand::Rng;
use frappe_sqlite_wire::{BLOCK_BYTES, Block, MAX_BYTES, Version, blocks_in};
use prost::Message;
use tempfile::TempDir;

use super::{
    catalog::{COMMITS_REMEMBERED, Fate, MAX_DATABASES},
    command::{Action, Command, Part, Patch, Stalled},
    *,
};
use crate::pins::Pins;

const NAMES: [&str; 2] = ["a.db", "b/c.db"];

fn open(folder: &TempDir) -> Store {
    Store::open(folder.path(), Arc::default(), Arc::default()).unwrap()
}

fn cursor(position: usize) -> Cursor {
    Cursor { epoch: 1, position: position as u64, branch: 1 }
}

fn apply(store: &mut Store, command: &Command) -> Outcome {
    let next = cursor(store.cursor.position as usize + 1);
    store.apply(&Entry::new(next, command.encode_to_vec(), UNIX_EPOCH))
}

fn contents(database: &catalog::Database) -> Vec<Block> {
    let mut blocks = vec![[0; BLOCK_BYTES]; blocks_in(database.size) as usize];
    (0..).zip(&mut blocks).for_each(|(number, block)| database.table.read(number, block).unwrap());
    blocks
}

/// The commands of a transaction that turns `old` into `new`, with a part for each block that differs.
fn parts(name: &str, id: u64, base: Version, old: &[Block], new: &[Block]) -> Vec<Command> {
    let mut patches: Vec<Vec<u8>> = Vec::new();
    for (number, block) in new.iter().enumerate() {
        let mut patch = Vec::new();
        Patch::encode(number as u32, old.get(number).unwrap_or(&[0; _]), block, &mut patch);
        patches.extend(Some(patch).filter(|patch| !patch.is_empty()));
    }
    patches.resize(patches.len().max(1), Vec::new());
    let (size, count) = (size_of_val(new) as u64, patches.len() as u32);
    let part = |(index, patches): (u32, Vec<u8>)| Part {
        id,
        base_position: base.position,
        base_id: base.id,
        size,
        index,
        is_last: index + 1 == count,
        replaces: false,
        patches: patches.into(),
    };
    let command = |part| Command { database: name.into(), member: 1, action: Some(Action::Part(part)) };
    (0..).zip(patches).map(part).map(command).collect()
}

fn commit(store: &mut Store, name: &str, new: &[Block]) -> Version {
    let base = store.catalog.database(name);
    for command in parts(name, store.cursor.position + 1, base.version, &contents(&base), new) {
        apply(store, &command);
    }
    store.catalog.version(name)
}

struct Transaction {
    name: &'static str,
    base: Version,
    result: Vec<Block>,
    commands: Vec<Command>,
    has_committed: bool,
    was_called_stale: bool,
}

/// Writers make transactions with no regard for the lock. Their copies, whole or cut off, reach the log interleaved.
fn run_seed(seed: u64) -> usize {
    let mut random = Rng::with_seed(seed);
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let (mut steady, mut shaky) = (open(&folders[0]), open(&folders[1]));
    let mut model: BTreeMap<&str, (Version, Vec<Block>)> =
        NAMES.map(|name| (name, Default::default())).into();
    let (mut log, mut transactions, mut copies) = (Vec::new(), Vec::<Transaction>::new(), Vec::new());
    let mut reader = (steady.catalog.database(NAMES[0]), Vec::new());
    for _ in 0..400 {
        match random.u8(..20) {
            0..3 => {
                let name = NAMES[random.usize(..2)];
                let (base, old) = &model[name];
                let mut result = old.clone();
                result.resize(random.usize(..6), [0; _]);
                for block in result.iter_mut() {
                    block[random.usize(..BLOCK_BYTES)] ^= random.u8(..2);
                }
                let commands = parts(name, transactions.len() as u64 + 1, *base, old, &result);
                copies.push((transactions.len(), 0));
                let (has_committed, was_called_stale) = (false, false);
                transactions.push(Transaction {
                    name,
                    base: *base,
                    result,
                    commands,
                    has_committed,
                    was_called_stale,
                });
            }
            3 if !transactions.is_empty() => {
                copies.push((random.usize(transactions.len().saturating_sub(3)..transactions.len()), 0));
            }
            4 if !copies.is_empty() => drop(copies.swap_remove(random.usize(..copies.len()))),
            5 => shaky.checkpoint_work()(),
            6 => {
                // A crash may tear or lose whatever was written after the last checkpoint.
                drop(shaky);
                shaky = open(&folders[1]);
                let file = File::options().write(true).open(folders[1].path().join("pages")).unwrap();
                let held: Vec<_> = shaky.catalog.tables().flat_map(|table| table.places_from(0)).collect();
                for slot in (1..40).filter(|&slot| held.iter().all(|(_, place)| { place.slot } != slot)) {
                    file.write_all_at(b"torn", u64::from(slot) * BLOCK_BYTES as u64).unwrap();
                }
                assert_eq!(shaky.durable(), Some(shaky.cursor));
            }
            7 if random.u8(..4) == 0 => {
                let mut bytes = Vec::new();
                format::encode(&steady.catalog, Form::Blocks).read_to_end(&mut bytes).unwrap();
                shaky.restore(Some(Snapshot::new(steady.cursor, bytes))).unwrap();
            }
            8 => {
                assert!(contents(&reader.0) == reader.1, "seed {seed}: an old version has changed");
                reader = (steady.catalog.database(NAMES[0]), model[NAMES[0]].1.clone());
            }
            _ if !copies.is_empty() => {
                let copy = random.usize(..copies.len());
                let (index, part) = copies[copy];
                let transaction = &mut transactions[index];
                copies[copy].1 += 1;
                copies.retain(|&(other, next)| other != index || next < transaction.commands.len());
                log.push(transaction.commands[part].clone());
                if let Outcome::Committed(database) = apply(&mut steady, &transaction.commands[part]) {
                    assert_eq!(model[transaction.name].0, transaction.base, "seed {seed}: an update is lost");
                    assert!(!transaction.has_committed && !transaction.was_called_stale, "seed {seed}");
                    transaction.has_committed = true;
                    model.insert(transaction.name, (database.version, transaction.result.clone()));
                }
            }
            _ => {}
        }
        log[shaky.cursor.position as usize..].iter().for_each(|command| drop(apply(&mut shaky, command)));
        assert_eq!(shaky.state_hash(), steady.state_hash(), "seed {seed}");
        for (name, (version, blocks)) in &model {
            let is_right = |store: &Store| {
                store.catalog.version(name) == *version && contents(&store.catalog.database(name)) == *blocks
            };
            assert!(is_right(&steady) && is_right(&shaky), "seed {seed}: {name} differs from the model");
        }
        for (id, transaction) in (1..).zip(&mut transactions) {
            let fate = shaky.catalog.fate_of(transaction.name, id, transaction.base, 0);
            let is_said_to_have_committed = matches!(fate, Fate::Committed(_));
            assert!(
                fate == Fate::Forgotten || is_said_to_have_committed == transaction.has_committed,
                "seed {seed}"
            );
            transaction.was_called_stale |= fate == Fate::Stale;
        }
    }
    transactions.iter().filter(|transaction| transaction.has_committed).count()
}

#[test]
fn no_order_of_parts_copies_and_crashes_loses_an_update_or_misreports_a_commit() {
    let commits: usize = (0..20).map(run_seed).sum();
    assert!(commits > 20 * COMMITS_REMEMBERED, "only {commits} transactions have committed");
}

#[test]
fn those_runs_notice_each_broken_rule() {
    use mutants::Mutant::*;
    for mutant in [
        StaleBaseAccepted,
        PartOutOfOrderAccepted,
        RivalsPartsKept,
        ForgottenCommitCalledStale,
        CheckpointsSlotsUsedAgain,
    ] {
        mutants::BROKEN.set(Some(mutant));
        let failure = (0..20).find_map(|seed| std::panic::catch_unwind(|| run_seed(seed)).err());
        let message = failure.and_then(|failure| failure.downcast::<String>().ok());
        let is_a_checks = |message: &String| message.contains("seed ") || message.contains("wrong checksum");
        assert!(message.as_deref().is_some_and(is_a_checks), "{mutant:?}: {message:?}");
    }
}

/// What a release has stored must open in every later one, so never write these files again. Add a folder instead.
#[test]
fn the_first_format_of_snapshots_checkpoints_and_commands_is_read() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/format-1");
    let read = |name| fs::read(fixtures.join(name)).unwrap();
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    for name in ["pages", "checkpoint"] {
        fs::write(folders[0].path().join(name), read(name)).unwrap();
    }
    let mut stores = folders.each_ref().map(open);
    stores[1].restore(Some(Snapshot::new(cursor(3), read("snapshot")))).unwrap();
    for mut store in stores {
        assert!(store.durable() == Some(cursor(3)) && contents(&store.catalog.database("a")) == [[1; _]]);
        assert!(store.catalog.locks["a"].is_held_by(1));
        store.apply(&Entry::new(cursor(4), read("last-part"), UNIX_EPOCH));
        assert!(contents(&store.catalog.database("a")) == [[2; _], [3; _]]);
        // Neighbouring releases compare their hashes.
        assert_eq!(store.state_hash(), Some(read("hash")));
    }
}

#[test]
fn a_commit_is_looked_up_until_too_many_have_followed() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = open(&folder);
    let base = commit(&mut store, "a", &[[1; _]]);
    let version = commit(&mut store, "a", &[[2; _]]);
    for byte in 1..COMMITS_REMEMBERED as u8 {
        commit(&mut store, "a", &[[byte; _]]);
    }
    assert_eq!(
        [version.id, 999].map(|id| store.catalog.fate_of("a", id, base, 0)),
        [Fate::Committed(version), Fate::Stale]
    );
    commit(&mut store, "a", &[[0; _]]);
    assert_eq!(store.catalog.fate_of("a", version.id, base, 0), Fate::Forgotten);
    assert_eq!(store.catalog.fate_of("a", 999, base, version.position), Fate::Stale);
}

#[test]
fn the_parts_of_a_transaction_are_dropped_only_if_it_has_come_no_further() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = open(&folder);
    let commands = parts("a", 1, Version::default(), &[], &[[1; _]; 3]);
    let drop_at =
        |parts| Command { action: Some(Action::Drop(Stalled { id: 1, parts })), ..commands[0].clone() };
    for command in [&commands[0], &commands[1], &drop_at(1)] {
        apply(&mut store, command);
    }
    assert_eq!(store.catalog.pages.usage().0, 2);
    apply(&mut store, &drop_at(2));
    assert!(store.catalog.pages.usage().0 == 0 && matches!(apply(&mut store, &commands[2]), Outcome::Other));
}

#[test]
fn commands_beyond_a_limit_or_without_sense_change_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = open(&folder);
    let part = |name: &str, size, patches: &[u8]| {
        let part = Part { id: 1, size, is_last: true, patches: patches.to_vec().into(), ..Part::default() };
        Command { database: name.into(), member: 1, action: Some(Action::Part(part)) }
    };
    assert!(matches!(apply(&mut store, &part("0", MAX_BYTES - 1, b"")), Outcome::Committed(_)));
    let hash = store.state_hash();
    assert!(matches!(apply(&mut store, &part("b", 2, b"")), Outcome::TooLarge));
    assert!(matches!(apply(&mut store, &part("b", u64::MAX, b"")), Outcome::TooLarge));
    let mut beyond_the_end = Vec::new();
    Patch::encode(1, &[0; _], &[1; _], &mut beyond_the_end);
    for command in
        [part("../b", 1, b""), part("b", 1, b"cut off"), part("b", 1, &beyond_the_end), Command::default()]
    {
        assert!(matches!(apply(&mut store, &command), Outcome::Other));
    }
    assert_eq!(store.state_hash(), hash);

    (1..MAX_DATABASES).for_each(|number| drop(apply(&mut store, &part(&number.to_string(), 0, b""))));
    assert!(matches!(apply(&mut store, &part("b", 1, b"")), Outcome::TooMany));
}

#[test]
fn after_damage_to_a_block_or_to_the_checkpoint_the_next_start_is_empty() {
    for (file, offset) in [("pages", BLOCK_BYTES as u64 + 9), ("checkpoint", 9)] {
        let folder = tempfile::tempdir().unwrap();
        let mut store = open(&folder);
        let base = commit(&mut store, "a", &[[1; _]]);
        store.checkpoint_work()();
        File::options()
            .write(true)
            .open(folder.path().join(file))
            .unwrap()
            .write_all_at(b"rot", offset)
            .unwrap();
        if file == "pages" {
            assert!(matches!(
                apply(&mut store, &parts("a", 9, base, &[[1; _]], &[[2; _]])[0]),
                Outcome::Other
            ));
            assert!(store.flush().unwrap_err().to_string().contains("wrong checksum"));
            assert_eq!(store.state_hash(), None);
        }
        drop(store);
        assert_eq!(open(&folder).durable(), Some(Cursor::default()));
    }
}

#[test]
fn a_checkpoint_from_before_a_restore_is_not_written_after_it() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = open(&folder);
    commit(&mut store, "a", &[[1; _]]);
    let late = store.checkpoint_work();
    store.restore(None).unwrap();
    late();
    drop(store);
    assert_eq!(open(&folder).durable(), Some(Cursor::default()));
}

#[test]
fn an_old_version_is_given_up_only_if_it_holds_too_much() {
    let folder = tempfile::tempdir().unwrap();
    let (mut store, mut pins) = (open(&folder), Pins::default());
    let old = commit(&mut store, "a", &[[1; _]; 10]);
    pins.set(1, "a", store.catalog.database("a"));
    let mut blocks = [[1; _]; 10];
    for byte in 2..50 {
        blocks[0] = [byte; _];
        commit(&mut store, "a", &blocks);
    }
    pins.enforce_bounds(&store.catalog, 3 * BLOCK_BYTES as u64);
    assert!(pins.get(1, old).is_some(), "it holds one block");

    commit(&mut store, "a", &[[60; _]; 10]);
    let recent = store.catalog.version("a");
    pins.set(2, "a", store.catalog.database("a"));
    commit(&mut store, "a", &[[60; _]; 9]);
    pins.enforce_bounds(&store.catalog, 3 * BLOCK_BYTES as u64);
    assert!(pins.get(1, old).is_none() && pins.get(2, recent).is_some());
}
