//! The queue of members for one database's write lock, as the log has it.
//!
//! The lock only spares transactions a refusal, and nothing is lost if two members think that they hold it. It needs
//! no clock: a member that waits asks again and again, and a holder that stays silent meanwhile is put out. While the
//! group cannot commit, no such request counts, so an election costs nobody the lock.

use prost::Message;

/// The holder is put out when one member has asked again this often without a sign of life from it.
pub const UNANSWERED_LIMIT: u32 = 4;

/// More than a group has members. Those that have left are put out when their turn comes.
const LONGEST_QUEUE: usize = 128;

#[derive(Clone, PartialEq, Message)]
pub struct Lock {
    /// The first holds the lock.
    #[prost(message, repeated, tag = "1")]
    queue: Vec<Claim>,
}

#[derive(Clone, Copy, PartialEq, Message)]
struct Claim {
    #[prost(fixed64, tag = "1")]
    member: u64,
    #[prost(uint32, tag = "2")]
    unanswered: u32,
}

impl Lock {
    pub fn members(&self) -> impl ExactSizeIterator<Item = u64> {
        self.queue.iter().map(|claim| claim.member)
    }

    pub fn is_held_by(&self, member: u64) -> bool {
        self.members().next() == Some(member)
    }

    pub fn is_contended(&self) -> bool {
        self.queue.len() > 1
    }

    /// The holder, and how often this member has asked again since its last sign of life. `None` unless it waits.
    pub fn wait_of(&self, member: u64) -> Option<(u64, u32)> {
        let (holder, waiting) = self.queue.split_first()?;
        waiting.iter().find(|claim| claim.member == member).map(|claim| (holder.member, claim.unanswered))
    }

    pub fn want(&mut self, member: u64) {
        match self.queue.iter().position(|claim| claim.member == member) {
            None if self.queue.len() < LONGEST_QUEUE => self.queue.push(Claim { member, unanswered: 0 }),
            None => {}
            Some(0) => self.forgive(),
            Some(index) => {
                self.queue[index].unanswered += 1;
                if self.queue[index].unanswered >= UNANSWERED_LIMIT {
                    self.release(self.queue[0].member);
                }
            }
        }
    }

    pub fn release(&mut self, member: u64) {
        if self.is_held_by(member) {
            self.forgive();
        }
        self.queue.retain(|claim| claim.member != member);
    }

    /// After a commit the holder goes to the back, since it is likely to want the lock again. So a handover takes no
    /// command of its own.
    pub fn note_part(&mut self, member: u64, has_committed: bool) {
        if self.is_held_by(member) {
            self.forgive();
            self.queue.rotate_left(usize::from(has_committed));
        }
    }

    fn forgive(&mut self) {
        self.queue.iter_mut().for_each(|claim| claim.unanswered = 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn queue(members: &[u64]) -> Lock {
        let mut lock = Lock::default();
        members.iter().for_each(|&member| lock.want(member));
        lock
    }

    #[test]
    fn members_take_turns_and_a_lone_one_keeps_the_lock() {
        let mut lock = queue(&[1, 2, 3]);
        lock.note_part(1, false);
        lock.note_part(3, true);
        assert_eq!(lock, queue(&[1, 2, 3]));
        lock.note_part(1, true);
        assert_eq!(lock, queue(&[2, 3, 1]));
        lock.release(2);
        lock.release(1);
        lock.note_part(3, true);
        assert_eq!(lock, queue(&[3]));
    }

    #[test]
    fn only_a_holder_that_stays_silent_is_put_out_however_many_wait() {
        let mut lock = queue(&[1, 2, 3]);
        let ask_almost_enough = |lock: &mut Lock| {
            (1..UNANSWERED_LIMIT).for_each(|_| [2, 3].into_iter().for_each(|member| lock.want(member)))
        };
        ask_almost_enough(&mut lock);
        lock.want(1);
        ask_almost_enough(&mut lock);
        assert!(lock.is_held_by(1));
        lock.want(3);
        assert_eq!(lock, queue(&[2, 3]));
    }
}
