//! The app that proposes and reads at one incarnation of one member. It is shown every change of that
//! member's history at once, and so tells the checker what the member has committed.

use std::{collections::VecDeque, sync::Arc};

use frappe_core::{Cursor, Delivery, Position, Ticket, Verdict};
use frappe_member::Answers;
use frappe_store::{HistoryStore, Snapshot};

use crate::{
    amendments::Lineage,
    checker::{Checker, Op, Point, Rare},
};

/// What a proposal was made for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Asked {
    Command(Op),
    Session(u64),
    Close(u64),
    /// A tick, a rise, an amendment or a request for a lease. The checker judges those by what they lead to.
    Service,
}

#[derive(Default)]
pub struct App {
    pub committed: Point,
    pub speculative: VecDeque<Point>,
    /// The proposals that lack a final answer, each with its number.
    pub proposals: VecDeque<(u64, Asked)>,
    /// How many it has made. A batch's caller is known by the number of its first proposal.
    pub proposed: u64,
    /// Each read, with how many commands were committed anywhere when it began.
    pub reads: VecDeque<(Ticket, Position)>,
    /// A snapshot was installed in this turn.
    pub jumped: bool,
}

/// The bytes of the snapshot at a point. Every member makes the same, so transfers can change source.
pub fn snapshot_of(point: Point) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(point.hash);
    let mut bytes = vec![0; rng.usize(..3000)];
    rng.fill(&mut bytes);
    bytes
}

impl App {
    pub fn on_committed(&mut self, checker: &mut Checker, delivery: &Delivery) {
        for (point, command) in checker.extend(self.committed, delivery).into_iter().zip(&delivery.commands) {
            if let Some(shown) = self.speculative.pop_front() {
                assert_eq!(shown, point, "honest speculation: an entry changed as it was validated");
                checker.note(Rare::SpeculationValidated);
            }
            checker.on_committed(point, command);
            self.committed = point;
        }
    }

    pub fn on_speculated(&mut self, checker: &mut Checker, delivery: &Delivery) {
        let last = self.speculative.back().copied().unwrap_or(self.committed);
        self.speculative.extend(checker.extend(last, delivery));
    }

    pub fn on_invalidated(&mut self, checker: &mut Checker) {
        if self.speculative.drain(..).len() > 0 {
            checker.note(Rare::RolledBack);
        }
    }

    pub fn jump_to(&mut self, checker: &Checker, cursor: Cursor) {
        assert!(self.speculative.is_empty(), "honest speculation: a reset came with no rollback");
        self.committed = checker.point(cursor.position);
        assert_eq!(self.committed.cursor, cursor, "agreement: a snapshot or a restart is off the trunk");
    }

    /// Returns what was answered for good.
    pub fn on_answered(&mut self, checker: &mut Checker, first: u64, answers: Answers) -> Vec<Asked> {
        let mut settled = Vec::new();
        for (index, verdict) in answers.iter() {
            let number = first + index;
            if answers.speculative {
                let (_, asked) = self
                    .proposals
                    .iter()
                    .find(|(own, _)| *own == number)
                    .expect("honest answers: no such proposal");
                if let Verdict::Delivered(cursor) = verdict {
                    let shown = self.speculative.iter().find(|point| point.cursor == cursor);
                    assert_eq!(
                        shown.map(|point| Asked::Command(point.op)),
                        Some(*asked),
                        "honest answers: an early one"
                    );
                }
                continue;
            }
            let (expected, asked) = self.proposals.pop_front().expect("honest answers: an answer too many");
            assert_eq!(number, expected, "in order: an answer overtook another");
            match asked {
                Asked::Command(op) => checker.on_verdict(op, verdict),
                Asked::Session(session) => checker.sessions.on_opening(session, verdict),
                Asked::Close(session) => checker.sessions.on_closing(session, verdict),
                Asked::Service => {}
            }
            match verdict {
                Verdict::SessionExpired => checker.note(Rare::RetryInAnEndedSession),
                Verdict::Duplicate(_) => checker.note(Rare::DuplicateRetry),
                Verdict::Delivered(_) if self.jumped => checker.note(Rare::AnswerFromSnapshot),
                Verdict::Unknown => {
                    assert!(self.jumped, "honest answers: an outcome is unknown without a snapshot")
                }
                _ => {}
            }
            settled.extend((verdict != Verdict::Unknown).then_some(asked));
        }
        settled
    }

    pub fn on_settled(&self, first: u64) {
        let still_waits = self.proposals.front().is_some_and(|(number, _)| *number <= first);
        assert!(!still_waits, "honest answers: a caller was let go without its answers");
    }

    pub fn on_reads_ready(&mut self, before: Ticket, cursor: Cursor) {
        assert_eq!(
            cursor, self.committed.cursor,
            "linearizability: a barrier names what the app has not seen"
        );
        while let Some((_, needed)) = self.reads.pop_front_if(|(ticket, _)| *ticket < before) {
            assert!(
                cursor.position >= needed,
                "linearizability: a read saw {} of {needed} commands",
                cursor.position
            );
        }
    }

    /// Saves the state at a position, as an app that lags would.
    pub fn save(
        history_store: &Arc<HistoryStore>,
        point: Point,
        lineage: Lineage,
    ) -> frappe_store::Result<()> {
        let mut upload = history_store.upload(point.cursor)?;
        [snapshot_of(point), lineage.to_bytes()]
            .concat()
            .chunks(700)
            .try_for_each(|piece| upload.append(piece))?;
        upload.finish().map(drop)
    }

    /// Reads the snapshot at this point, and returns how its state was made.
    pub fn load(snapshot: &Snapshot, point: Point) -> frappe_store::Result<Lineage> {
        let bytes = snapshot.read_app(0, usize::MAX)?;
        let rest = bytes.strip_prefix(&snapshot_of(point)[..]);
        let position = point.cursor.position;
        Ok(Lineage::from_bytes(
            rest.unwrap_or_else(|| panic!("durability: the snapshot at {position} is not what was saved")),
        ))
    }

    /// Reads all that the volume holds, as a new subscriber would, and returns how far that goes.
    pub fn read_back(checker: &mut Checker, history_store: &HistoryStore) -> frappe_store::Result<Position> {
        let mut last = Point::default();
        if let Some(snapshot) = history_store.snapshot() {
            last = checker.point(snapshot.info.cursor.position);
            assert_eq!(snapshot.info.cursor, last.cursor, "durability: a snapshot is off the trunk");
            checker.amendments.check(last.cursor.position, Self::load(&snapshot, last)?);
        }
        let (mut replay, mut end) = (history_store.replay(last.cursor.position)?, last.cursor.position);
        while let Some(committed) = replay.next_entry()? {
            let Some(delivery) = committed.applied.delivery else { continue };
            assert!(delivery.first.position <= end + 1, "durability: the log on disk has a gap after {end}");
            for point in checker.extend(checker.point(delivery.first.position - 1), &delivery) {
                assert_eq!(
                    point,
                    checker.point(point.cursor.position),
                    "durability: the log on disk is wrong"
                );
                end = end.max(point.cursor.position);
            }
        }
        Ok(end)
    }
}
