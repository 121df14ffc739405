//! The store on its own, with a log that the tests write.

use std::{collections::BTreeSet, time::Duration};

use frappe_sdk::{Cursor, testing::Group};

use super::*;
use crate::{command::Query, transaction::Transaction};

fn entry(position: u64, at_ms: u64, command: impl Into<Bytes>) -> Entry {
    Entry::new(Cursor { position, ..Cursor::default() }, command, UNIX_EPOCH + Duration::from_millis(at_ms))
}

/// The reply on the wire, with spaces for the ends of lines.
fn show(reply: &Reply) -> String {
    let mut out = Vec::new();
    reply.encode(&mut out);
    String::from_utf8_lossy(&out).trim_end().replace("\r\n", " ")
}

fn restored(snapshot: Vec<u8>) -> io::Result<Store> {
    let mut store = Store::default();
    store.restore(Some(Snapshot::new(Cursor::default(), snapshot))).map(|()| store)
}

fn read_all(mut snapshot: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    snapshot.read_to_end(&mut bytes).unwrap();
    bytes
}

/// A store, and the log that it has applied with the replies.
#[derive(Default)]
struct Member {
    store: Store,
    log: Vec<(Entry, Reply)>,
    now_ms: u64,
}

impl Member {
    fn raised() -> Self {
        let mut member = Self::default();
        member.raise();
        member
    }

    fn raise(&mut self) {
        assert_eq!(self.apply("RAISE-VERSION 2"), Reply::OK);
    }

    fn apply(&mut self, command: impl Into<Bytes>) -> Reply {
        let entry = entry(self.log.len() as u64 + 1, self.now_ms, command);
        let reply = self.store.apply(&entry);
        self.log.push((entry, reply.clone()));
        reply
    }

    fn run(&mut self, command: &str) -> String {
        show(&self.apply(format!("{command}\n")))
    }

    #[track_caller]
    fn script(&mut self, steps: &[(&str, &str)]) {
        for &(command, expected) in steps {
            assert_eq!(self.run(command), expected, "{command}");
        }
    }

    fn watch(&mut self, key: &str) -> Transaction {
        let mut transaction = Transaction::default();
        let marks = self.apply(format!("{MARK}WATCH {key}\n"));
        assert_eq!(transaction.watch(&[key.to_owned().into()], marks), Reply::OK);
        transaction
    }

    fn exec(&mut self, mut transaction: Transaction, commands: &[&str]) -> String {
        for command in commands {
            let raw = Bytes::from(format!("{command}\n"));
            transaction.enqueue(Command::parse(&resp::parse(&raw).unwrap().words), &raw);
        }
        show(&self.apply(transaction.entry()))
    }

    /// Random writes, a millisecond apart. Under version 1 the new ones among them are refused.
    fn churn(&mut self, random: &mut fastrand::Rng, count: usize) {
        let mut watches = Vec::new();
        for _ in 0..count {
            self.now_ms += 1;
            let (key, number) = (random.u32(..60), random.u32(1..400));
            match random.u8(..100) {
                0 => self.run("FLUSHALL"),
                1..15 => self.run(&format!("SET {key} {number} PX {number}")),
                15..25 => self.run(&format!("APPEND {key} {number}")),
                25..35 => self.run(&format!("INCRBYFLOAT {key} 0.{number}")),
                35..55 => self.run(&format!("DEL {key}")),
                55..60 => self.run("SCAN 0 COUNT 20"),
                60..75 => self.run(&format!("SET {key} {number}")),
                75..90 => {
                    watches.push(self.watch(&key.to_string()));
                    continue;
                }
                _ if watches.is_empty() => continue,
                _ => self.exec(watches.swap_remove(random.usize(..watches.len())), &[&format!("INCR {key}")]),
            };
        }
    }
}

#[test]
fn the_commands_of_version_1_answer_as_redis_does() {
    Member::default().script(&[
        ("SET a 1 XX", "$-1"),
        ("set a 1 nx", "+OK"),
        ("SET a 2 NX", "$-1"),
        ("SET a 9 XX GET", "$1 1"),
        ("INCR a", ":10"),
        ("APPEND a x", ":3"),
        ("INCR a", "-ERR value is not an integer or out of range"),
        ("MSET b 9223372036854775807 c 3", "+OK"),
        ("INCR b", "-ERR increment or decrement would overflow"),
        ("MGET a nothing c", "*3 $3 10x $-1 $1 3"),
        ("EXISTS a a nothing", ":2"),
        ("DEL a a b", ":2"),
        ("garbage in", "-ERR unknown command 'garbage', with args beginning with: 'in'"),
        ("GET", "-ERR wrong number of arguments for 'get' command"),
        ("DBSIZE", ":1"),
    ]);
}

#[test]
fn the_commands_of_version_2_answer_as_redis_does() {
    Member::raised().script(&[
        ("MSETNX a ohmytext b mynewtext", ":1"),
        ("MSETNX c 1 a 1", ":0"),
        ("LCS a b", "$6 mytext"),
        ("LCS a b IDX MINMATCHLEN 4", "*4 $7 matches *1 *2 *2 :4 :7 *2 :5 :8 $3 len :6"),
        ("GETRANGE a -4 100", "$4 text"),
        ("SETRANGE c 1 x", ":2"),
        ("GETDEL c", "$2 \0x"),
        ("SETRANGE c 67108864 x", "-ERR string exceeds maximum allowed size (proto-max-bulk-len)"),
        ("SETRANGE c 5000 x", ":5001"),
        ("LCS c c", "-ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"),
        ("SET n 0.1 PXAT 7400", "+OK"),
        ("INCRBYFLOAT n 0.2", "$3 0.3"),
        ("EXPIRE n 7 GT", ":0"),
        ("EXPIRETIME n", ":7"),
        ("GETEX n PERSIST", "$3 0.3"),
        ("PERSIST n", ":0"),
        ("EXPIREAT n -1 LT", ":1"),
        ("KEYS *", "*3 $1 a $1 b $1 c"),
        ("FLUSHDB", "+OK"),
        ("SCAN 0", "*2 $1 0 *0"),
    ]);
}

#[test]
fn keys_expire_by_the_time_of_the_log() {
    let mut member = Member { now_ms: 1000, ..Member::default() };
    member.script(&[("SET a 1 EX 2", "+OK"), ("SET b 1 PX 5", "+OK"), ("SET b 2", "+OK")]);
    let (keys, get) = (&member.store.keys, |key: &'static str| Query::Get(key.into()));
    assert!(keys.is_overdue(&get("a"), 3000) && keys.is_overdue(&Query::Size, 3000));
    assert!(!keys.is_overdue(&get("a"), 2999) && !keys.is_overdue(&get("b"), 3000));
    member.now_ms = 2999;
    member.script(&[("INCR a", ":2"), ("PTTL a", ":1")]);
    member.now_ms = 3000;
    member.script(&[("MGET a b", "*2 $-1 $1 2")]);
}

#[test]
fn a_scan_lists_each_lasting_key_once_while_others_come_and_go() {
    let mut member = Member::default();
    let lasting: BTreeSet<Bytes> = (0..3000).map(|number| format!("lasting{number}").into()).collect();
    lasting.iter().for_each(|key| member.store.keys.put(key, b"", u64::MAX));
    let (mut cursor, mut listed, mut random) = (Bytes::from("0"), Vec::new(), fastrand::Rng::with_seed(1));
    loop {
        let page = member.apply([b"SCAN ", &cursor[..], b" COUNT 50 MATCH l*\n"].concat());
        let Reply::Array(page) = page else { panic!("{page:?}") };
        let [Reply::Bulk(next), Reply::Array(keys)] = &page[..] else { panic!("{page:?}") };
        assert!(keys.len() < 70);
        listed.extend(keys.iter().map(show));
        cursor = next.clone();
        if cursor == "0" {
            break;
        }
        member.churn(&mut random, 20);
    }
    listed.sort();
    let expected: BTreeSet<_> = lasting.into_iter().map(|key| show(&Reply::Bulk(key))).collect();
    assert_eq!(listed, Vec::from_iter(expected));
}

#[test]
fn a_transaction_runs_only_if_nothing_has_touched_its_watched_key() {
    let cases: [(&str, &[&str], bool); 11] = [
        ("there", &["SET other 1", "SET there 2 NX", "PERSIST there", "GETEX there"], true),
        ("there", &["SET there 1"], false),
        ("there", &["DEL there", "SET there 1"], false),
        ("there", &["EXPIRE there 100"], false),
        ("there", &["FLUSHALL"], false),
        ("brief", &[], false),
        ("missing", &["DEL missing there", "FLUSHALL"], true),
        ("missing", &["SET missing 1"], false),
        ("missing", &["SET missing 1", "DEL missing"], false),
        ("missing", &["SET missing 1", "FLUSHALL"], false),
        ("missing", &["SET missing 1 PX 1"], false),
    ];
    for (key, meanwhile, runs) in cases {
        let mut member = Member::default();
        member.script(&[("SET there 1", "+OK"), ("SET brief 1 PX 5", "+OK")]);
        member.raise();
        let transaction = member.watch(key);
        meanwhile.iter().for_each(|command| drop(member.run(command)));
        member.now_ms = 5;
        let (reply, count) = if runs { ("*2 :1 :2", "$1 2") } else { ("*-1", "$-1") };
        assert_eq!(member.exec(transaction, &["INCR n", "INCR n"]), reply, "{key} {meanwhile:?}");
        member.script(&[("GET n", count)]);
    }
}

#[test]
fn a_watch_on_a_missing_key_outlasts_many_removals_and_fails_once_its_own_may_be_forgotten() {
    let mut member = Member::raised();
    let come_and_go = |member: &mut Member, count: u32| {
        (0..count).for_each(|key| drop(member.run(&format!("SET {key} 1 PX 1"))));
        member.now_ms += 1;
    };
    let transaction = member.watch("lock");
    come_and_go(&mut member, 4000);
    assert_eq!(member.exec(transaction, &[]), "*0");

    let transaction = member.watch("lock");
    member.script(&[("SET lock 1", "+OK"), ("DEL lock", ":1")]);
    come_and_go(&mut member, 40_000);
    assert_eq!(member.exec(transaction, &[]), "*-1");
}

#[test]
fn a_mark_from_a_history_that_was_undone_does_not_pass_for_another_value() {
    let (mut undone, mut kept) = (Member::raised(), Member::raised());
    undone.run("SET a 1");
    kept.run("SET a 2");
    assert_eq!(kept.exec(undone.watch("a"), &["INCR a"]), "*-1");
}

#[test]
fn under_version_1_a_new_write_changes_nothing() {
    let mut member = Member { now_ms: 1000, ..Member::default() };
    member.run("SET a 1 EX 9");
    let (before, refusal) = (member.store.keys.data.clone(), show(&Version::V2.refusal()));
    let writes = "SETNX b 1,MSETNX b 1,GETSET a 2,GETDEL a,GETEX a PERSIST,SETRANGE a 0 x,INCRBYFLOAT a 1,\
        EXPIRE a 1 XX,PEXPIREAT a 1,PERSIST a,UNLINK a,FLUSHALL,SET a 2 EXAT 5,SET a 2 EX 1 EX 1,\
        SET a 2 KEEPTTL KEEPTTL";
    for write in writes.split(',') {
        assert_eq!(member.run(write), refusal, "{write}");
    }
    assert_eq!(member.exec(Transaction::default(), &["SET a 2"]), refusal);
    assert_eq!(member.exec(Transaction::default(), &["GET a", "PING"]), "*2 $1 1 +PONG");
    assert_eq!(member.store.keys.data, before);
}

#[test]
fn a_deadline_that_redis_refuses_is_taken_for_as_long_as_the_released_app_would_take_it() {
    let mut member = Member { now_ms: 1000, ..Member::default() };
    member.script(&[("SET a 1 PX 9223372036854775807", "+OK"), ("PEXPIRETIME a", ":9223372036854775807")]);
    member.raise();
    member.script(&[("SET a 1 PX 9223372036854775807", "-ERR invalid expire time in 'set' command")]);
}

#[test]
fn under_version_1_a_snapshot_has_the_released_format() {
    let mut member = Member { now_ms: 7, ..Member::default() };
    member.script(&[("MSET gone 1", "+OK"), ("DEL gone", ":1"), ("SET k value PX 3", "+OK")]);
    let numbers =
        |numbers: &[u64]| numbers.iter().flat_map(|number| number.to_le_bytes()).collect::<Vec<_>>();
    let expected = [b"frappekv", &numbers(&[1, 7, 1, 10, 1])[..], b"k", &numbers(&[5]), b"value"].concat();
    assert_eq!(read_all(member.store.snapshot().unwrap()), expected);
}

#[test]
fn the_version_never_falls_and_shows_in_the_hash() {
    let mut member = Member::raised();
    member.apply("RAISE-VERSION 1");
    assert_eq!(member.store.version(), Version::V2);
    assert_ne!(member.store.state_hash(), Store::default().state_hash());
}

#[test]
#[should_panic(expected = "the store has moved on to version 3; this app has version 2")]
fn the_app_stops_at_a_rise_that_it_cannot_follow() {
    Member::default().apply("RAISE-VERSION 3");
}

#[test]
fn the_app_stops_at_a_snapshot_that_it_cannot_follow() {
    let error = restored([*b"frappekv", 3u64.to_le_bytes()].concat()).err().unwrap();
    assert_eq!(error.to_string(), "the snapshot has format 3; this app reads up to 2");
}

#[test]
fn a_malformed_entry_changes_nothing() {
    let mut member = Member::raised();
    let entries = [
        "",
        "MARK ",
        "MARK \n",
        "RAISE-VERSION x",
        "RAISE-VERSION 0",
        "TRANSACTION \nINCR a\n",
        "TRANSACTION 9\n",
        "TRANSACTION 1\nkey short\nINCR a\n",
    ];
    for entry in entries {
        assert_eq!(show(&member.apply(entry)), "-ERR not a command for the store", "{entry}");
    }
    member.script(&[("DBSIZE", ":0")]);
}

#[test]
fn members_agree_in_state_and_replies_whichever_snapshot_they_start_from() {
    let (mut first, mut random) = (Member::default(), fastrand::Rng::with_seed(3));
    first.churn(&mut random, 1000);
    first.raise();
    first.churn(&mut random, 3000);
    let outcomes: Vec<_> = first.log.iter().map(|(_, reply)| show(reply)).collect();
    assert!(outcomes.contains(&"*-1".into()) && outcomes.contains(&"*1 :1".into()));

    for every in [7, 101, 1499] {
        let mut store = Store::default();
        for (entry, reply) in &first.log {
            assert_eq!(&store.apply(entry), reply, "{entry:?}");
            if entry.cursor.position.is_multiple_of(every) {
                store = restored(read_all(store.snapshot().unwrap())).unwrap();
            }
        }
        assert!(store.keys.data == first.store.keys.data, "with a snapshot every {every} entries");
    }
}

#[test]
fn the_store_passes_the_test_kit_under_both_versions() {
    let (mut writer, mut random) = (Member::default(), fastrand::Rng::with_seed(4));
    writer.churn(&mut random, 100);
    writer.raise();
    writer.churn(&mut random, 200);
    // A snapshot has the items of a shard in any order.
    let mut group = Group::builder(Store::default)
        .version(Version::NEWEST as u64)
        .start_at_time(UNIX_EPOCH)
        .compare_snapshots_by(|bytes| restored(bytes.to_vec()).unwrap().keys.data)
        .start();
    for (entry, reply) in &writer.log {
        group.advance(entry.timestamp.duration_since(group.now()).unwrap());
        assert_eq!(&group.execute(entry.command.clone()), reply, "{entry:?}");
    }
    assert!(group.state().keys.data == writer.store.keys.data);
}

#[test]
fn under_version_1_the_hash_is_the_released_apps_whatever_the_groups_app_version() {
    // Each command with the hash that the store of release 0.2.0 has after it. They are 100 ms apart.
    let log = [
        ("MSET a 1 b two", 0x77f724e910c97626),
        ("SET brief 3 PX 250", 0xe4e5806108fa9ab5),
        ("INCRBY a 41", 0x9ec7fb6784815464),
        ("APPEND b three", 0xf9e862a1417a2bf8),
        ("EXPIRE a 60", 0xd9b37d73b8aa2f25),
        ("SET a 7 KEEPTTL", 0xcbfc65f0808d0c11),
        ("SETNX new 1", 0xcbfc65f0808d0c11),
        ("DEL b", 0xb8937a7d00daced4),
    ];
    for app_version in [1, 2] {
        let builder = Group::builder(Store::default).version(app_version).start_at_time(UNIX_EPOCH);
        let mut group = builder.ignore_snapshot_bytes().start();
        for (command, hash) in log {
            group.advance(Duration::from_millis(100));
            group.execute(format!("{command}\n"));
            assert_eq!(group.state().state_hash(), Some(u64::to_be_bytes(hash).into()), "{command}");
        }
    }
}

#[test]
fn a_snapshot_and_a_checkpoint_keep_the_state_of_their_moment() {
    for mut member in [Member::default(), Member::raised()] {
        let mut random = fastrand::Rng::with_seed(2);
        member.churn(&mut random, 1000);
        let (hash, deadlines) = (member.store.state_hash(), member.store.keys.deadlines.clone());
        let frozen: Box<dyn Read> = Box::new(member.store.snapshot().unwrap());
        let rollback = member.store.checkpoint().unwrap();
        member.raise();
        member.churn(&mut random, 1000);
        assert_ne!(member.store.state_hash(), hash);

        let bytes = read_all(frozen);
        assert!(restored(bytes[..bytes.len() - 1].to_vec()).is_err());
        rollback(&mut member.store).unwrap();
        let restored = restored(bytes).unwrap();
        assert!(restored.keys.data == member.store.keys.data);
        for store in [member.store, restored] {
            assert_eq!((store.state_hash(), &store.keys.deadlines), (hash.clone(), &deadlines));
        }
    }
}

#[test]
fn the_hash_depends_on_the_contents_and_not_on_their_history() {
    let digest = |commands: &[&str]| {
        let mut member = Member::raised();
        commands.iter().for_each(|command| drop(member.run(command)));
        member.store.state_hash()
    };
    assert_eq!(
        digest(&["MSET a 1 b 2"]),
        digest(&["SET d 1", "FLUSHALL", "MSET c 0 b 2", "INCR a", "DEL c"])
    );
    assert_ne!(digest(&["MSET a 1 b 2"]), digest(&["MSET a 2 b 1"]));
}
