//! Sessions: what their answers must be, and the client that uses them in random runs (rule 12).

use std::collections::BTreeSet;

use frappe_core::{Command, Verdict};

use crate::{Cluster, app::Asked};

/// What is known of one epoch's sessions.
#[derive(Default)]
pub struct SessionWatch {
    /// The sessions that may be closed or evicted. A command in any other must never be refused.
    pub may_end: BTreeSet<u64>,
    /// The sessions that were answered as closed.
    pub closed: BTreeSet<u64>,
    /// The sessions whose opening may find the table full, and those of them that did.
    pub may_be_refused: BTreeSet<u64>,
    pub refused: BTreeSet<u64>,
}

impl SessionWatch {
    pub fn on_opening(&mut self, session: u64, verdict: Verdict) {
        match verdict {
            Verdict::Opened | Verdict::Unknown => {}
            Verdict::TooManySessions if self.may_be_refused.contains(&session) => {
                _ = self.refused.insert(session)
            }
            other => panic!("sessions: an opening got {other:?}"),
        }
    }

    pub fn on_closing(&mut self, session: u64, verdict: Verdict) {
        match verdict {
            Verdict::Closed => _ = self.closed.insert(session),
            Verdict::CannotClose | Verdict::Unknown => {}
            other => panic!("sessions: a closing got {other:?}"),
        }
    }

    /// A command of this session, or of a stream without one, has committed for the first time.
    pub fn on_delivered(&self, session: u64) {
        assert!(
            !self.closed.contains(&session),
            "sessions: a command committed after its session was closed"
        );
    }
}

pub type Proposal = (Asked, Command);

pub fn opening(session: u64) -> Proposal {
    (Asked::Session(session), Command { session, open_seconds: 86_400, ..Command::default() })
}

impl Cluster {
    pub(crate) fn command_in(&mut self, session: u64, sequence: u64) -> Proposal {
        let (op, command) = self.checker.new_command(session, 8);
        (Asked::Command(op), Command { session, sequence, ..command })
    }

    pub(crate) fn close_session(&mut self, m: usize, session: u64) {
        self.checker.sessions.may_end.insert(session);
        self.submit(
            m,
            vec![(Asked::Close(session), Command { session, closes: true, ..Command::default() })],
        );
    }
}

/// A client that retries each command on any member until one answers, and now and then closes its session.
#[derive(Default)]
pub struct SessionClient {
    /// Sessions end with their epoch.
    epoch: u64,
    /// There is none while the client is opening a session.
    current: Option<Proposal>,
    /// The last command of the session that it closed last, which it goes on retrying.
    abandoned: Option<Proposal>,
}

impl SessionClient {
    /// Takes the answers that have come, and sends its next request to the member.
    pub fn step(&mut self, cluster: &mut Cluster, m: usize) {
        if self.epoch != cluster.checker.epoch {
            *self = Self { epoch: cluster.checker.epoch, ..Self::default() };
        }
        for (_, answered) in
            std::mem::take(&mut cluster.settled).into_iter().filter(|(epoch, _)| *epoch == self.epoch)
        {
            match (&self.current, answered) {
                (None, Asked::Session(session)) => self.current = Some(cluster.command_in(session, 1)),
                (Some((asked, command)), _) if *asked == answered => {
                    self.current = Some(cluster.command_in(command.session, command.sequence + 1));
                }
                _ => {}
            }
        }
        if cluster.members[m].epoch != self.epoch {
            return;
        }
        // As in the server, no two attempts to open a session have the same id.
        let next = self.current.clone().unwrap_or_else(|| opening(cluster.rng.u64(1..)));
        cluster.submit(m, self.abandoned.iter().cloned().chain([next]).collect());
        if let Some(last) = self.current.take_if(|_| cluster.rng.u8(..8) == 0) {
            cluster.close_session(m, last.1.session);
            self.abandoned = Some(last);
        }
    }
}
