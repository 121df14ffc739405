//! Finds apps that are not deterministic, by comparing the hashes that they report of their state.
//!
//! This file owns the hashes of the member's own app, and the result of the last comparison with each peer.

use std::collections::{BTreeMap, VecDeque};

use frappe_core::{Health, MemberId, Micros, Position, StateHash};

/// A member keeps many hashes and gossips few, so that it still has its own for the positions that
/// a lagging peer gossips.
const HASHES_KEPT: usize = 1024;
const HASHES_GOSSIPED: usize = 8;
/// The SDKs report a hash within two seconds of coming to rest.
const FIRST_HASH_WITHIN: Micros = 5_000_000;

#[derive(Default)]
pub struct StateHashes {
    started: Micros,
    app_has_hashed: bool,
    app_version: u64,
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

    pub fn record(&mut self, app_version: u64, position: Position, hash: Vec<u8>) {
        if std::mem::replace(&mut self.app_version, app_version) != app_version {
            self.own.clear();
            self.compared.clear();
            self.app_has_hashed = false;
        }
        self.app_has_hashed |= !hash.is_empty();
        if position > Position::ZERO && !hash.is_empty() {
            // An app that has restarted, and replays the log, reports old positions again.
            self.own.truncate(self.own.partition_point(|own| own.position < position));
            self.own.push_back(StateHash { position, hash });
            self.own.drain(..self.own.len().saturating_sub(HASHES_KEPT));
        }
    }

    pub fn to_gossip(&self) -> Vec<StateHash> {
        self.own.range(self.own.len().saturating_sub(HASHES_GOSSIPED)..).cloned().collect()
    }

    /// Compares with what the peers that are alive have gossiped, and forgets the other peers. Apps of
    /// different versions may hash the same state differently, so those are not compared.
    pub fn compare(&mut self, peers: &BTreeMap<MemberId, &Health>) {
        self.compared.retain(|id, _| peers.contains_key(id));
        for (&peer, health) in peers.iter().filter(|(_, health)| health.app_version == self.app_version) {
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
        hashes.record(1, Position(10), b"mine".into());
        hashes.compare(&[(MemberId(2), &other)].into());
        assert!(!hashes.is_outvoted());
        hashes.compare(&[(MemberId(2), &other), (MemberId(3), &other)].into());
        assert!(hashes.is_outvoted());
        hashes.compare(&[(MemberId(3), &other)].into());
        assert_eq!(hashes.disagreements().collect::<Vec<_>>(), [(MemberId(3), Position(10))]);
    }

    #[test]
    fn a_later_match_ends_a_disagreement_and_other_versions_are_not_compared() {
        let mut hashes = StateHashes::default();
        hashes.record(1, Position(10), b"mine".into());
        hashes.record(1, Position(20), b"same".into());
        hashes.compare(
            &[
                (MemberId(2), &gossip(1, Position(10), b"theirs")),
                (MemberId(3), &gossip(2, Position(10), b"theirs")),
            ]
            .into(),
        );
        assert_eq!(hashes.disagreements().collect::<Vec<_>>(), [(MemberId(2), Position(10))]);
        hashes.compare(&[(MemberId(2), &gossip(1, Position(20), b"same"))].into());
        assert_eq!(hashes.disagreements().count(), 0);
    }

    #[test]
    fn a_disagreement_keeps_its_first_position_and_ends_with_the_apps_version() {
        let mut hashes = StateHashes::default();
        for position in [Position(10), Position(20)] {
            hashes.record(1, position, b"mine".into());
            hashes.compare(&[(MemberId(2), &gossip(1, position, b"theirs"))].into());
        }
        assert_eq!(hashes.disagreements().collect::<Vec<_>>(), [(MemberId(2), Position(10))]);
        hashes.record(2, Position(20), Vec::new());
        assert_eq!(hashes.disagreements().count(), 0);
    }

    #[test]
    fn hashes_are_missing_only_once_the_app_has_had_time_for_one() {
        let mut hashes = StateHashes::new(7);
        hashes.record(1, Position(10), Vec::new());
        assert!(!hashes.are_missing(FIRST_HASH_WITHIN) && hashes.are_missing(FIRST_HASH_WITHIN + 7));
        hashes.record(1, Position::ZERO, b"empty".into());
        assert!(!hashes.are_missing(FIRST_HASH_WITHIN + 7));
    }
}
