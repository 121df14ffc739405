//! How late a timer fires in a group that has nothing else to do: from its deadline to the app's `tick`.

use std::{
    io::{self, Read},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::Context;
use frappe_process_tests::within;
use frappe_sdk::{Entry, Options, Replica, Snapshot, StateMachine, Tick};
use tokio::sync::mpsc;

use crate::{sdks::new_group, table::Table, timeline::percentile_ms};

const TIMERS: u64 = 50;
const TARGET_MS: f64 = 50.0;
/// Long enough for the group to come to rest after the command that sets the timer.
const FIRST_DELAY_MS: u64 = 100;
/// Each delay is so much longer than the last, so that the deadlines do not keep step with the heartbeats.
const DELAY_STEP_MS: u64 = 7;

/// One timer. A command is its delay in milliseconds, as text.
struct Alarm {
    /// In microseconds since 1970, and 0 while the timer is not set.
    deadline_micros: u64,
    /// Gets each deadline with the time of its tick, by this machine's clock. It is no part of the state.
    fired: mpsc::UnboundedSender<(SystemTime, SystemTime)>,
}

impl StateMachine for Alarm {
    type Output = ();

    fn apply(&mut self, entry: &Entry) {
        let delay = Duration::from_millis(String::from_utf8_lossy(&entry.command).parse().unwrap_or(0));
        let deadline = (entry.timestamp + delay).duration_since(UNIX_EPOCH).unwrap_or_default();
        self.deadline_micros = deadline.as_micros() as u64;
    }

    fn next_deadline(&self) -> Option<SystemTime> {
        (self.deadline_micros != 0).then(|| UNIX_EPOCH + Duration::from_micros(self.deadline_micros))
    }

    fn tick(&mut self, _: &Tick) {
        if let Some(deadline) = self.next_deadline() {
            // It fails only if the measure has ended.
            let _ = self.fired.send((deadline, SystemTime::now()));
        }
        self.deadline_micros = 0;
    }

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        Ok(io::Cursor::new(self.deadline_micros.to_string()))
    }

    fn restore(&mut self, snapshot: Option<Snapshot>) -> io::Result<()> {
        let text = snapshot.map_or(Ok("0".into()), io::read_to_string)?;
        self.deadline_micros = text.parse().map_err(io::Error::other)?;
        Ok(())
    }
}

pub async fn run() -> anyhow::Result<()> {
    let group = new_group().await?;
    let leader = group.leader().await;
    let (mut replicas, mut ticks) = (Vec::new(), Vec::new());
    for member in &group.members {
        let (fired, receiver) = mpsc::unbounded_channel();
        let mut options = Options::default();
        options.endpoint = member.endpoint();
        let start = Replica::start_with(Alarm { deadline_micros: 0, fired }, options);
        replicas.push(within("a replica to start", start).await?);
        ticks.push(receiver);
    }

    let (mut on_leader, mut on_followers) = (Vec::new(), Vec::new());
    for (timer, replica) in (0..TIMERS).zip(replicas.iter().cycle()) {
        replica.execute((FIRST_DELAY_MS + timer * DELAY_STEP_MS).to_string()).await?;
        for (member, receiver) in ticks.iter_mut().enumerate() {
            let (deadline, seen) =
                within("a tick", receiver.recv()).await.context("a replica has stopped")?;
            let lateness = seen.duration_since(deadline).context("a timer fired early")?;
            let samples = if member == leader { &mut on_leader } else { &mut on_followers };
            samples.push(lateness);
        }
    }
    for replica in &replicas {
        replica.close().await;
    }

    let columns = ["median ms late", "worst", "target"];
    let mut table = Table::new(&columns);
    for (place, lateness) in [("the leader", on_leader), ("the followers", on_followers)] {
        let row = format!("{TIMERS} idle timers, on {place}");
        let figures = [percentile_ms(lateness.clone(), 0.5), percentile_ms(lateness, 1.0), TARGET_MS];
        columns.iter().zip(figures).for_each(|(column, value)| table.add(&row, column, value));
    }
    table.print(false);
    Ok(())
}
