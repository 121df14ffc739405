//! The test kit passes a sound app, and catches each of the usual faults.

use std::{
    collections::{BTreeSet, HashSet},
    io::{self, Read},
    panic::{AssertUnwindSafe, catch_unwind},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use frappe_sdk::{Entry, Migrate, Migration, Snapshot, StateMachine, Tick, testing::Group};

const SECOND: Duration = Duration::from_secs(1);

/// Lines of text, which only the snapshot shows. Some commands misbehave, and `forgets` is in no snapshot.
#[derive(Default)]
struct Notes {
    lines: Vec<String>,
    forgets: u64,
    has_hash: bool,
    /// New code: from this version on, it writes its notes in capitals.
    shouts_from: Option<u64>,
    migrates: bool,
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap().as_secs()
}

impl Notes {
    fn alarms(&self) -> impl Iterator<Item = u64> {
        self.lines
            .iter()
            .filter_map(|line| line.strip_prefix("alarm ").or(line.strip_prefix("stuck "))?.parse().ok())
    }

    fn shout(&mut self, migration: &Migration) -> io::Result<()> {
        self.lines.iter_mut().for_each(|line| line.make_ascii_uppercase());
        self.lines.push(format!("version {}", migration.version));
        Ok(())
    }
}

impl StateMachine for Notes {
    type Output = u64;

    fn apply(&mut self, entry: &Entry) -> u64 {
        let command = str::from_utf8(&entry.command).unwrap();
        self.lines.push(match command {
            "clock" => SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis().to_string(),
            "random" => getrandom::u64().unwrap().to_string(),
            "map order" => format!("{:?}", HashSet::<u8>::from_iter(0..100)),
            "count" => {
                self.forgets += 1;
                return self.forgets;
            }
            "crash" => panic!("asked to crash"),
            _ if self.shouts_from.is_some_and(|version| entry.version >= version) => command.to_uppercase(),
            _ => command.into(),
        });
        self.lines.len() as u64
    }

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        Ok(io::Cursor::new(self.lines.join("\n")))
    }

    fn restore(&mut self, snapshot: Option<Snapshot>) -> io::Result<()> {
        let text = snapshot.map_or(Ok(String::new()), io::read_to_string)?;
        self.lines = text.lines().map(Into::into).collect();
        if text.contains("unreadable") { Err(io::Error::other("cannot read it")) } else { Ok(()) }
    }

    fn state_hash(&self) -> Option<Vec<u8>> {
        self.has_hash.then(|| self.lines.last().cloned().unwrap_or_default().into())
    }

    fn next_deadline(&self) -> Option<SystemTime> {
        self.alarms().min().map(|seconds| UNIX_EPOCH + Duration::from_secs(seconds))
    }

    fn tick(&mut self, tick: &Tick) {
        let now = seconds(tick.now);
        let is_due = |line: &&mut String| {
            line.strip_prefix("alarm ").is_some_and(|at| at.parse::<u64>().unwrap() <= now)
        };
        self.lines.iter_mut().filter(is_due).for_each(|line| *line = format!("rang {now}"));
    }

    fn migrations(&self) -> Vec<(u64, Migrate<Self>)> {
        if self.migrates {
            vec![(2, Self::shout), (4, |_, _| Err(io::Error::other("no room")))]
        } else {
            vec![]
        }
    }
}

fn hashed() -> Notes {
    Notes { has_hash: true, ..Notes::default() }
}

fn new_code() -> Notes {
    Notes { shouts_from: Some(2), migrates: true, ..hashed() }
}

#[track_caller]
fn assert_fails<T>(test: impl FnOnce() -> T, parts: &[&str]) {
    let payload = catch_unwind(AssertUnwindSafe(test)).err().expect("the kit noticed nothing");
    let message = payload.downcast::<String>().unwrap();
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}

#[test]
fn a_sound_app_passes_and_its_ticks_come_at_their_deadlines() {
    let mut group = Group::builder(hashed).replicas(4).start_at_time(UNIX_EPOCH + 100 * SECOND).start();
    assert_eq!(["alarm 130", "alarm 110", "alarm 5"].map(|command| group.execute(command)), [1, 2, 3]);
    group.advance(29 * SECOND);
    assert_eq!(group.state().lines, ["alarm 130", "rang 110", "rang 100"]);
    assert_eq!((seconds(group.now()), group.cursor().position), (129, 5));
    group.advance(SECOND);
    assert_eq!(group.state().lines[0], "rang 130");
}

#[test]
fn a_wall_clock_is_caught_at_once() {
    let mut group = Group::new(Notes::default);
    group.execute("fine");
    assert_fails(|| group.execute("clock"), &[r#"position 2, the command "clock": the snapshot"#, "a clock"]);
}

#[test]
fn a_random_number_is_caught_by_the_hash_alone() {
    let mut group = Group::builder(hashed).ignore_snapshot_bytes().start();
    assert_fails(|| group.execute("random"), &["position 1", "the state's hash", "a random number"]);
}

#[test]
fn map_order_is_caught() {
    assert_fails(|| Group::new(Notes::default).execute("map order"), &["the snapshot", "order of a HashMap"]);
}

#[test]
fn a_field_that_the_snapshot_lacks_is_caught_when_it_first_matters() {
    let mut group = Group::new(Notes::default);
    group.execute("count");
    let difference =
        "the result is\n  2\n    on replica 0, and\n  1\n    on replica 1, restored at position 1.";
    assert_fails(|| group.execute("count"), &["position 2", difference, "leaves out"]);
}

#[test]
fn a_deadline_that_a_restore_loses_is_caught() {
    struct Alarm(Option<SystemTime>);
    impl StateMachine for Alarm {
        type Output = ();
        fn apply(&mut self, entry: &Entry) {
            self.0 = Some(entry.timestamp + SECOND);
        }
        fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
            Ok(io::empty())
        }
        fn restore(&mut self, _: Option<Snapshot>) -> io::Result<()> {
            Ok(())
        }
        fn next_deadline(&self) -> Option<SystemTime> {
            self.0
        }
    }
    assert_fails(|| Group::new(|| Alarm(None)).execute("set"), &["the next deadline", "none"]);
}

#[test]
fn snapshots_can_be_compared_by_what_they_mean() {
    let numbers = |bytes: &[u8]| -> BTreeSet<String> {
        str::from_utf8(bytes).unwrap().split(|c: char| !c.is_ascii_digit()).map(Into::into).collect()
    };
    let mut group = Group::builder(Notes::default).compare_snapshots_by(numbers).start();
    assert_eq!(group.execute("map order"), 1);
    assert_fails(|| group.execute("random"), &["position 2", "the snapshot"]);
}

#[test]
fn a_failure_of_the_app_names_its_step() {
    let run = |command| Group::new(Notes::default).execute(command);
    assert_fails(|| run("crash"), &[r#"position 1, the command "crash""#, "asked to crash"]);
    assert_fails(|| run("unreadable"), &["`restore` failed", "position 1", "cannot read it"]);
    assert_fails(|| Group::builder(new_code).version(4).start(), &["from version 1 to 4", "no room"]);
    assert_fails(|| Group::new(hashed).execute("x".repeat(65)), &["a hash may have 64 bytes, not 65"]);
}

#[test]
fn a_tick_that_leaves_its_deadline_fails_instead_of_hanging() {
    let mut group = Group::new(Notes::default);
    group.execute("stuck 5");
    assert_fails(|| group.advance(SECOND), &["after 100 ticks"]);
}

#[test]
fn a_rise_takes_a_position_only_if_it_has_a_migration() {
    let mut group = Group::builder(new_code).version(4).start_at_version(1).start();
    group.execute("one");
    assert_eq!(group.state().lines, ["one"]);
    group.raise_version(2);
    group.raise_version(3);
    group.execute("two");
    assert_eq!(group.state().lines, ["ONE", "version 2", "TWO"]);
    assert_eq!((group.version(), group.cursor().position), (3, 3));
    assert_fails(|| group.raise_version(2), &["from the group's, which is 3"]);
    assert_fails(|| group.raise_version(5), &["through the app's, which is 4"]);
}

#[test]
fn new_code_that_keeps_the_old_behaviour_takes_over() {
    let mut old = Group::new(hashed);
    old.execute("one");
    let mut new = old.upgrade(new_code, 4);
    new.execute("two");
    new.raise_version(2);
    new.execute("three");
    assert_eq!(new.state().lines, ["ONE", "TWO", "version 2", "THREE"]);
}

#[test]
fn new_code_that_changes_old_entries_is_caught_unless_they_are_clipped() {
    let careless = || Notes { shouts_from: Some(1), ..hashed() };
    let old = || {
        let mut group = Group::new(hashed);
        group.execute("one");
        group
    };
    assert_fails(|| old().upgrade(careless, 2), &["the new code differs at position 1", "entry.version"]);

    let mut clipped = old();
    clipped.clip_log();
    let mut new = clipped.upgrade(careless, 2);
    new.execute("two");
    assert_eq!(new.state().lines, ["one", "TWO"]);
}

#[test]
fn without_a_hash_a_change_to_old_entries_shows_in_the_snapshots() {
    let mut old = Group::new(Notes::default);
    old.execute("one");
    let careless = || Notes { shouts_from: Some(1), ..Notes::default() };
    assert_fails(|| old.upgrade(careless, 2), &[r#""ONE""#, r#""one""#, "restored at position 1"]);
}

#[test]
fn a_group_that_makes_no_sense_is_refused() {
    assert_fails(|| Group::builder(hashed).replicas(1).start(), &["at least 2 replicas"]);
    assert_fails(|| Group::new(new_code), &["a migration's version must be from 2 through the app's"]);
    assert_fails(|| Group::builder(hashed).version(2).start().upgrade(hashed, 1), &["refuses an app of 1"]);
}
