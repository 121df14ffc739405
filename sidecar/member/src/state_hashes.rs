//! Finds apps that are not deterministic, by comparing the hashes that they report of their state.
//!
//! This file owns the hashes of the member's own app, and the result of the last comparison with each peer.

use std::collections::{BTreeMap, VecDeque};

use frappe_core::{Health, MemberId, Position, StateHash};

/// A member keeps many hashes and gossips few, so that it still has its own for the positions that
/// a lagging peer gossips.
const HASHES_KEPT: usize = 1024;
const HASHES_GOSSIPED: usize = 8;

#[derive(Default)]
pub struct StateHashes {
    app_version: u64,
    own: VecDeque<StateHash>,
    compared: BTreeMap<MemberId, Comparison>,
}

#[derive(Default)]
struct Comparison {
    position: Position,
    differs: bool,
}

impl StateHashes {
    pub fn record(&mut self, app_version: u64, position: Position, hash: Vec<u8>) {
        if std::mem::replace(&mut self.app_version, app_version) != app_version {
            self.own.clear();
        }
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
                        *last = Comparison { position: theirs.position, differs };
                    }
                }
            }
        }
    }

    /// The peers whose state differs from this member's, each with the position at which it does.
    pub fn disagreements(&self) -> impl Iterator<Item = (MemberId, Position)> {
        self.compared.iter().filter(|(_, last)| last.differs).map(|(&peer, last)| (peer, last.position))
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
}
