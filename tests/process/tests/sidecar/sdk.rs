//! The Rust SDK against real sidecars.

use std::{
    io::{self, Read},
    process::Command,
    sync::{Arc, mpsc},
    time::Duration,
};

use frappe_process_tests::{Member, Process, Setup, eventually, frappe_binary, until, within};
use frappe_sdk::{
    Cursor, Entry, Error, MAX_COMMAND_BYTES, Options, Outcome, Replica, Snapshot, StateMachine,
};
use futures::future::join_all;
use parking_lot::Mutex;

use crate::{
    sessions::{MAX_SESSIONS, open_for_a_day},
    snapshots::clip,
    speculation,
};

/// Stands in for a database of the app's own.
type Disk = Arc<Mutex<(String, Option<Cursor>)>>;

/// The first byte of each command. It offers no checkpoint.
#[derive(Default)]
struct Letters {
    text: String,
    cursor: Option<Cursor>,
    disk: Option<Disk>,
    /// Holds up a restore, until the sender is dropped.
    gate: Option<mpsc::Receiver<()>>,
    applies: u64,
    restores: u64,
}

impl StateMachine for Letters {
    type Output = usize;

    fn apply(&mut self, entry: &Entry) -> usize {
        assert_ne!(entry.command, "poison");
        self.text.push(entry.command[0].into());
        (self.cursor, self.applies) = (Some(entry.cursor), self.applies + 1);
        self.text.len()
    }

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        Ok(io::Cursor::new(self.text.clone()))
    }

    fn restore(&mut self, snapshot: Option<Snapshot>) -> io::Result<()> {
        self.gate.iter().flatten().for_each(drop);
        (self.cursor, self.restores) = (snapshot.as_ref().map(Snapshot::cursor), self.restores + 1);
        self.text = snapshot.map_or(Ok(String::new()), io::read_to_string)?;
        Ok(())
    }

    fn durable(&self) -> Option<Cursor> {
        self.disk.as_ref()?.lock().1
    }

    fn flush(&mut self) -> io::Result<()> {
        self.disk.iter().for_each(|disk| *disk.lock() = (self.text.clone(), self.cursor));
        Ok(())
    }
}

fn options(member: &Member) -> Options {
    let mut options = Options::default();
    options.endpoint = member.endpoint();
    options
}

async fn start(state: Letters, options: Options) -> Replica<Letters> {
    within("the replica to catch up", Replica::start_with(state, options)).await.unwrap()
}

async fn text(replica: &Replica<Letters>) -> String {
    replica.read(|letters| letters.text.clone()).await.unwrap()
}

#[tokio::test]
async fn the_manuals_counter_is_short_and_counts_across_members() {
    let source = include_str!("../../../../sidecar/sdk/rust/examples/counter.rs");
    assert!(
        source.lines().count() <= 30 && include_str!("../../../../docs/writing-an-app.md").contains(source)
    );
    let group = Setup::voters(2).start().await;
    for (member, count) in group.members.iter().zip(1..) {
        let mut command = Command::new(frappe_binary().with_file_name("examples").join("counter"));
        let counter =
            Process::spawn(command.env("FRAPPE_ENDPOINT", member.endpoint()), &member.volume.join("out"));
        let expected = format!("my increment made it {count}\nnow it is {count}\n");
        until("the counter has counted", async || counter.output() == expected).await;
    }
}

#[tokio::test]
async fn commands_in_flight_commit_once_and_in_order_while_the_sidecar_is_killed() {
    let mut group = Setup::voters(3).start().await;
    let replica = start(Letters::default(), options(&group[1])).await;
    let mut pending = Vec::new();
    for _ in 0..5 {
        let first = replica.submit("a").await.unwrap();
        for _ in 0..2000 {
            pending.push(replica.submit("b").await.unwrap());
        }
        first.await.unwrap();
        group[1].start().await;
    }
    let results: Vec<_> = join_all(pending).await.into_iter().map(Result::unwrap).collect();
    assert!(results.into_iter().eq((1..=5 * 2001).filter(|length| length % 2001 != 1)));
    assert_eq!(group.history().await.len(), 5 * 2001);
}

#[tokio::test]
async fn a_read_on_any_member_sees_the_write_that_just_returned_on_another() {
    let group = Setup::voters(3).idle(1).start().await;
    let replicas =
        join_all(group.members.iter().map(|member| start(Letters::default(), options(member)))).await;
    assert_eq!(text(&replicas[3]).await, "");
    let client = async |offset: usize| {
        for round in offset..offset + 50 {
            let length = replicas[round % 4].execute("a").await.unwrap();
            assert!(text(&replicas[(round + 1) % 4]).await.len() >= length);
        }
    };
    join_all((0..8).map(client)).await;
    until("the sidecar knows the apps' version", async || {
        replicas[0].status().await.unwrap().lowest_app_version == 1
    })
    .await;
}

#[tokio::test]
async fn a_durable_app_resumes_from_its_own_cursor() {
    let group = Setup::voters(1).start().await;
    let disk = Disk::default();
    let open = || {
        let (text, cursor) = disk.lock().clone();
        Letters { text, cursor, disk: Some(disk.clone()), ..Letters::default() }
    };
    let replica = start(open(), options(&group[0])).await;
    for command in ["a", "b", "c"] {
        replica.execute(command).await.unwrap();
    }
    drop(replica);
    group[0].app().propose("d").await;
    let replica = start(open(), options(&group[0])).await;
    let seen = replica.read_local(|letters| (letters.text.clone(), letters.applies, letters.restores)).await;
    assert_eq!(seen.unwrap(), ("abcd".into(), 1, 0));
    drop(replica);

    disk.lock().1.as_mut().unwrap().position = 99;
    let error = within("the refusal", Replica::start_with(open(), options(&group[0]))).await.err().unwrap();
    assert!(error.to_string().contains("not from this group's log"), "{error}");
}

#[tokio::test]
async fn a_restore_that_breaks_off_is_done_again() {
    let mut group = Setup::voters(1).short_log().start().await;
    // More than the buffers between the sidecar and the app can hold.
    let state = "x".repeat(16 << 20);
    clip(&group, &state.clone().into()).await;
    let (word, gate) = mpsc::sync_channel(0);
    let letters = Letters { gate: Some(gate), ..Letters::default() };
    let replica = tokio::spawn(start(letters, options(&group[0])));
    until("the restore has begun", async || word.try_send(()).is_ok()).await;
    group[0].start().await;
    drop(word);
    let replica = replica.await.unwrap();
    assert!(text(&replica).await == state);
    assert_eq!(replica.read_local(|letters| letters.restores).await, Ok(2));
}

#[tokio::test]
async fn without_a_checkpoint_a_rollback_replays_and_only_the_impatient_see_the_dead_branch() {
    let mut group = speculation::start().await;
    let replica = start(Letters::default(), speculative(&group[3])).await;
    let cursor = group[3].app().propose("a").await;
    group[3].app().save(cursor, &"a".into()).await;
    replica.execute("b").await.unwrap();

    speculation::branch_while_cut_off(&mut group).await;
    let patient = replica.submit("c").await.unwrap();
    assert_eq!(replica.submit_speculative("d").await.unwrap().await, Ok(4));
    assert_eq!(replica.read_local(|letters| letters.text.clone()).await.unwrap(), "abcd");
    group[1].app().propose("x").await;
    let (read, ()) = tokio::join!(text(&replica), async { group.network.heal() });
    assert!(read.starts_with("abx"), "{read}");
    assert_eq!(patient.await, Ok(4));
    until("all is applied", async || text(&replica).await == "abxcd").await;
    assert_eq!(replica.read_local(|letters| letters.restores).await, Ok(1));
}

fn speculative(member: &Member) -> Options {
    let mut options = options(member);
    options.speculative = true;
    options
}

async fn speculate(replica: &Replica<Letters>, command: &'static str) -> usize {
    replica.submit_speculative(command).await.unwrap().await.unwrap()
}

#[tokio::test]
async fn a_durable_app_that_restarts_in_an_outage_speculates_again_and_its_reads_still_wait() {
    let mut group = speculation::unproxied().start().await;
    let disk = Disk::default();
    let open = || {
        let (text, cursor) = disk.lock().clone();
        Letters { text, cursor, disk: Some(disk.clone()), ..Letters::default() }
    };
    let replica = start(open(), speculative(&group[3])).await;
    replica.execute("a").await.unwrap();
    let branch = speculation::branch_while_frozen(&mut group).await;
    assert_eq!(speculate(&replica, "b").await, 2);
    drop(replica);

    let replica = start(open(), speculative(&group[3])).await;
    let seen = replica.read_local(|letters| (letters.text.clone(), letters.applies, letters.restores)).await;
    assert_eq!(seen.unwrap(), ("ab".into(), 1, 0));
    let reader = replica.clone();
    let read = tokio::spawn(async move { text(&reader).await });
    let patient = tokio::spawn(replica.submit("c").await.unwrap());
    assert_eq!(speculate(&replica, "d").await, 4);
    // The session is still only speculative when the connection breaks.
    group[3].start().await;
    assert_eq!(speculate(&replica, "e").await, 5);
    assert!(!read.is_finished() && !patient.is_finished());
    assert_eq!(disk.lock().0, "a");

    speculation::validate(&mut group, branch).await;
    assert_eq!(patient.await.unwrap(), Ok(3));
    assert!(read.await.unwrap().starts_with("ab"));
    assert_eq!(group.history().await, ["a", "b", "c", "d", "e"]);
}

#[tokio::test]
async fn speculation_outlasts_the_session_and_each_command_commits_once_whatever_becomes_of_the_branch() {
    for branch_dies in [false, true] {
        let setup = speculation::unproxied();
        let mut group = if branch_dies { setup.proxied() } else { setup }.start().await;
        let mut options = speculative(&group[3]);
        options.session_idle_seconds = 3;
        let replica = start(Letters::default(), options).await;
        replica.execute("a").await.unwrap();
        let branch = match branch_dies {
            true => speculation::branch_while_cut_off(&mut group).await,
            false => speculation::branch_while_frozen(&mut group).await,
        };
        assert_eq!(speculate(&replica, "b").await, 2);
        speculation::outlast_sessions(&group[3].app(), 3).await;
        assert_eq!(speculate(&replica, "c").await, 3);

        if branch_dies {
            group[1].app().propose("x").await;
            group.network.heal();
        } else {
            speculation::validate(&mut group, branch).await;
        }
        // Whatever the replica sends again is queued before "d" commits, and so commits before "e".
        replica.execute("d").await.unwrap();
        replica.execute("e").await.unwrap();
        let mut letters: Vec<_> = text(&replica).await.replace('x', "").chars().collect();
        if branch_dies {
            letters.sort_unstable();
        }
        assert_eq!(String::from_iter(letters), "abcde");
    }
}

#[tokio::test]
async fn a_session_that_could_not_last_is_refused_at_the_start() {
    for seconds in [0, 86_401] {
        let mut options = Options::default();
        options.endpoint = "unix:unused".into();
        options.session_idle_seconds = seconds;
        let error = Replica::start_with(Letters::default(), options).await.err().unwrap();
        assert!(error.to_string().contains("session_idle_seconds must be"), "{error}");
    }
}

#[tokio::test]
async fn each_error_says_what_became_of_the_command() {
    let mut group = Setup::voters(2).start().await;
    let mut hasty = options(&group[0]);
    hasty.timeout = Duration::from_millis(300);
    let (replica, steady) =
        tokio::join!(start(Letters::default(), hasty), start(Letters::default(), options(&group[0])));
    let too_large = replica.execute(vec![0; MAX_COMMAND_BYTES + 1]).await;
    assert_eq!(too_large.unwrap_err().outcome(), Outcome::NotCommitted);

    group[1].kill();
    assert_eq!(replica.execute("a").await.unwrap_err().outcome(), Outcome::Unknown);
    assert_eq!(replica.read(|_| ()).await, Err(Error::Timeout));
    group[1].start().await;
    until("the write has committed after all", async || text(&steady).await == "a").await;

    assert!(matches!(steady.execute("poison").await, Err(Error::Stopped(_))));
    assert!(matches!(within("the other replica to stop", replica.stopped()).await, Error::Stopped(_)));
    assert!(!replica.is_ready() && replica.read_local(|_| ()).await.is_err());
}

#[tokio::test]
async fn below_level_3_a_full_table_of_sessions_is_named_as_the_cause_until_the_level_rises() {
    let group = Setup::voters(1).start().await;
    open_for_a_day(&group[0].app(), MAX_SESSIONS).await;
    let mut hasty = options(&group[0]);
    hasty.timeout = Duration::from_millis(500);
    let replica = start(Letters::default(), hasty).await;
    // On a busy machine, the first commands may time out before the sidecar has answered at all.
    let refusal = eventually("a refusal", async || {
        replica.execute("a").await.err().filter(|error| *error != Error::Timeout)
    })
    .await;
    assert!(refusal.to_string().starts_with("the group has 4096 open sessions"), "{refusal}");
    assert_eq!(refusal.outcome(), Outcome::NotCommitted);

    group.raise_level().await;
    until("a command commits", async || replica.execute("b").await.is_ok()).await;
    replica.close().await;
    assert_eq!(replica.execute("c").await, Err(Error::Stopped("it was closed".into())));
}
