//! Finds states that have split, by comparing the hashes that the apps report, whatever their versions.
//!
//! This file owns the hashes of the member's own app, and the result of the last comparison with each peer.

use std::collections::{BTreeMap, VecDeque};

use frappe_core::{Health, MemberId, Micros, Position, StateHash};

/// A member keeps many hashes and gossips few, so that it still has its own for the positions that
/// a lagging peer gossips.
const HASHES_KEPT: usize = 1024;
const HASHES_GOSSIPED: usize = 8;
/// The SDKs report a hash within two seconds of coming to rest, and every three under load.
const FIRST_HASH_WITHIN: Micros = 5_000_000;

#[derive(Default)]
pub struct StateHashes {
    /// When the sidecar started, or was last waiting for its app to catch up.
    started: Micros,
    app_has_hashed: bool,
    /// A skip or a repair has made the hashes before this position meaningless.
    first_compared: Position,
    own: VecDeque<StateHash>,
    compared: BTreeMap<MemberId, Comparison>,
}

#[derive(Default)]
struct Comparison {
    position: Position,
    /// Where the two were first seen to differ. Each later position would rewrite the group's status.
    differs_since: Option<Position>,
}

impl StateHashes {
    pub fn new(now: Micros) -> Self {
        Self { started: now, ..Self::default() }
    }

    pub fn are_missing(&self, now: Micros) -> bool {
        !self.app_has_hashed && now - self.started >= FIRST_HASH_WITHIN
    }

    /// An app that waits for a large state, or loads it, has had no time for a hash, however long that takes.
    pub fn note_app_is_starting(&mut self, now: Micros) {
        self.started = now;
    }

    pub fn forget_before(&mut self, position: Position) {
        if std::mem::replace(&mut self.first_compared, position) != position {
            self.own.retain(|own| own.position >= position);
            self.compared.clear();
        }
    }

    pub fn record(&mut self, position: Position, hash: Vec<u8>) {
        self.app_has_hashed |= !hash.is_empty();
        if position >= self.first_compared.max(Position(1)) && !hash.is_empty() {
            // An app that has restarted, and replays the log, reports old positions again.
            self.own.truncate(self.own.partition_point(|own| own.position < position));
            self.own.push_back(StateHash { position, hash });
            self.own.drain(..self.own.len().saturating_sub(HASHES_KEPT));
        }
    }

    pub fn to_gossip(&self) -> Vec<StateHash> {
        self.own.range(self.own.len().saturating_sub(HASHES_GOSSIPED)..).cloned().collect()
    }

    /// Compares with what the peers that are alive have gossiped, and forgets the other peers.
    pub fn compare(&mut self, peers: &BTreeMap<MemberId, &Health>) {
        self.compared.retain(|id, _| peers.contains_key(id));
        for (&peer, health) in peers {
            for theirs in &health.hashes {
                if let Ok(index) = self.own.binary_search_by_key(&theirs.position, |own| own.position) {
                    let last = self.compared.entry(peer).or_default();
                    if theirs.position >= last.position {
                        let differs = self.own[index].hash != theirs.hash;
                        let differs_since = differs.then(|| last.differs_since.unwrap_or(theirs.position));
                        *last = Comparison { position: theirs.position, differs_since };
                    }
                }
            }
        }
    }

    /// Each peer that was compared, and whether its state was the same.
    pub fn verdicts(&self) -> impl Iterator<Item = (MemberId, bool)> {
        self.compared.iter().map(|(&peer, last)| (peer, last.differs_since.is_none()))
    }

    /// The peers whose state differs from this member's, each with the first position at which it did.
    pub fn disagreements(&self) -> impl Iterator<Item = (MemberId, Position)> {
        self.compared.iter().filter_map(|(&peer, last)| Some((peer, last.differs_since?)))
    }

    /// Whether more members disagree with this one than agree, counting itself.
    pub fn is_outvoted(&self) -> bool {
        let differing = self.disagreements().count();
        differing > 1 + (self.compared.len() - differing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gossip(app_version: u64, position: Position, hash: &[u8]) -> Health {
        Health { app_version, hashes: vec![StateHash { position, hash: hash.into() }], ..Health::default() }
    }

    #[test]
    fn the_member_that_differs_from_both_peers_is_outvoted() {
        let (mut hashes, other) = (StateHashes::default(), gossip(1, Position(10), b"theirs"));
        hashes.record(Position(10), b"mine".into());
        hashes.compare(&[(MemberId(2), &other)].into());
        assert!(!hashes.is_outvoted());
        hashes.compare(&[(MemberId(2), &other), (MemberId(3), &other)].into());
        assert!(hashes.is_outvoted());
        hashes.compare(&[(MemberId(3), &other)].into());
        assert_eq!(hashes.disagreements().collect::<Vec<_>>(), [(MemberId(3), Position(10))]);
    }

    #[test]
    fn a_later_match_ends_a_disagreement_and_other_versions_are_compared_too() {
        let mut hashes = StateHashes::default();
        hashes.record(Position(10), b"mine".into());
        hashes.record(Position(20), b"same".into());
        hashes.compare(
            &[
                (MemberId(2), &gossip(1, Position(10), b"theirs")),
                (MemberId(3), &gossip(2, Position(10), b"theirs")),
            ]
            .into(),
        );
        assert_eq!(hashes.disagreements().count(), 2);
        hashes.compare(&[(MemberId(2), &gossip(1, Position(20), b"same"))].into());
        assert_eq!(hashes.disagreements().count(), 0);
    }

    #[test]
    fn a_disagreement_keeps_its_first_position_and_ends_with_an_amendment() {
        let mut hashes = StateHashes::default();
        for position in [Position(10), Position(20)] {
            hashes.record(position, b"mine".into());
            hashes.compare(&[(MemberId(2), &gossip(1, position, b"theirs"))].into());
        }
        assert_eq!(hashes.disagreements().collect::<Vec<_>>(), [(MemberId(2), Position(10))]);
        hashes.forget_before(Position(21));
        hashes.record(Position(20), b"mine".into());
        hashes.compare(&[(MemberId(2), &gossip(1, Position(20), b"theirs"))].into());
        assert_eq!(hashes.disagreements().count(), 0);
    }

    #[test]
    fn hashes_are_missing_only_once_the_app_has_had_time_for_one() {
        let mut hashes = StateHashes::new(7);
        hashes.record(Position(10), Vec::new());
        assert!(!hashes.are_missing(FIRST_HASH_WITHIN) && hashes.are_missing(FIRST_HASH_WITHIN + 7));
        hashes.note_app_is_starting(100);
        assert!(!hashes.are_missing(FIRST_HASH_WITHIN + 7) && hashes.are_missing(FIRST_HASH_WITHIN + 100));
        hashes.record(Position::ZERO, b"empty".into());
        assert!(!hashes.are_missing(FIRST_HASH_WITHIN + 100));
    }
}
