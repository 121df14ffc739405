//! The keys, with their values, their deadlines and when they last changed.
//!
//! The keys are spread over shards that are copied on write: a snapshot or a checkpoint only takes a
//! reference to each, and later writes copy one small shard at a time.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    sync::Arc,
};

use bytes::Bytes;
use crc32c::crc32c;

use crate::version::Version;

const SHARDS: usize = 1024;

/// How many removals a shard remembers, so that WATCH notices a key that came and went.
const REMOVALS_KEPT: usize = 16;

/// The deadline of a key that does not expire.
pub const NEVER: u64 = u64::MAX;

#[derive(Clone, Debug, PartialEq)]
pub struct Item {
    pub value: Bytes,
    pub deadline_ms: u64,
    /// The position of the entry that last wrote it, or 0 if that was under version 1.
    pub written_at: u64,
    pub hash: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Removal {
    /// The key's checksum.
    pub key_sum: u32,
    pub position: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Shard {
    pub items: HashMap<Bytes, Item>,
    /// The latest, oldest first. There are none under version 1.
    pub removals: VecDeque<Removal>,
}

/// All that a snapshot holds. Cloning it is cheap.
#[derive(Clone, Debug, PartialEq)]
pub struct Data {
    pub version: Version,
    pub shards: Vec<Arc<Shard>>,
    /// The timestamp of the last entry.
    pub now_ms: u64,
    pub count: u64,
    /// The sum of the items' hashes, which does not depend on their order.
    hash: u64,
}

impl Default for Data {
    fn default() -> Self {
        Self { version: Version::V1, shards: vec![Arc::default(); SHARDS], now_ms: 0, count: 0, hash: 0 }
    }
}

#[derive(Default)]
pub struct Keyspace {
    pub data: Data,
    pub deadlines: BTreeSet<(u64, Bytes)>,
    /// The position of the entry that is being applied.
    pub position: u64,
}

impl From<Data> for Keyspace {
    fn from(data: Data) -> Self {
        let items = data.shards.iter().flat_map(|shard| &shard.items);
        let expiring = items.filter(|(_, item)| item.deadline_ms != NEVER);
        let deadlines = expiring.map(|(key, item)| (item.deadline_ms, key.clone())).collect();
        Self { data, deadlines, position: 0 }
    }
}

impl Keyspace {
    /// Moves on to an entry, and removes the keys that have expired by its time.
    pub fn advance(&mut self, position: u64, now_ms: u64) {
        (self.position, self.data.now_ms) = (position, now_ms);
        while let Some((_, key)) = self.deadlines.first().filter(|first| first.0 <= now_ms) {
            self.remove(&key.clone());
        }
    }

    /// Under version 1 it must be the released app's hash, since members compare hashes across releases.
    /// Later the version counts too, so that a member that has missed the rise disagrees with the others.
    pub fn hash(&self) -> u64 {
        self.data.hash.wrapping_add(self.data.version as u64 - 1)
    }

    pub fn get(&self, key: &[u8]) -> Option<&Item> {
        self.data.shards[crc32c(key) as usize % SHARDS].items.get(key)
    }

    /// The key's value, which is empty if there is no such key.
    pub fn bytes(&self, key: &[u8]) -> &[u8] {
        self.get(key).map_or(&[], |item| &item.value)
    }

    pub fn deadline_ms(&self, key: &[u8]) -> u64 {
        self.get(key).map_or(NEVER, |item| item.deadline_ms)
    }

    /// Whether an entry after `position` may have written or removed the key. For a missing key the
    /// answer is also yes if its shard may have forgotten a removal since then.
    pub fn has_changed_since(&self, key: &[u8], position: u64) -> bool {
        let key_sum = crc32c(key);
        let shard = &self.data.shards[key_sum as usize % SHARDS];
        if let Some(item) = shard.items.get(key) {
            return item.written_at > position;
        }
        let mut since = shard.removals.iter().filter(|removal| removal.position > position);
        since.clone().count() == REMOVALS_KEPT || since.any(|removal| removal.key_sum == key_sum)
    }

    /// Sets a key. With a deadline that has passed, the key is gone again at once.
    pub fn put(&mut self, key: &[u8], value: &[u8], deadline_ms: u64) {
        // A snapshot of version 1 has no positions. If they were kept then, a member that had loaded
        // such a snapshot would differ from one that had replayed the log.
        let written_at = if self.data.version == Version::V1 { 0 } else { self.position };
        self.insert(key, value, deadline_ms, written_at);
        if deadline_ms <= self.data.now_ms {
            self.remove(key);
        }
    }

    /// Copies the key and the value, which would otherwise keep their whole batch in memory.
    pub fn insert(&mut self, key: &[u8], value: &[u8], deadline_ms: u64, written_at: u64) {
        let key_sum = crc32c(key);
        let hash = scramble(scramble(u64::from(key_sum) << 32 | u64::from(crc32c(value))) ^ deadline_ms);
        let key = Bytes::copy_from_slice(key);
        let item = Item { value: Bytes::copy_from_slice(value), deadline_ms, written_at, hash };
        let deadline = (deadline_ms != NEVER).then(|| (deadline_ms, key.clone()));
        let items = &mut self.shard_mut(key_sum).items;
        let old = items.remove_entry(&key);
        items.insert(key, item);
        if let Some((key, item)) = old {
            self.forget(key, &item);
        }
        self.deadlines.extend(deadline);
        self.data.count += 1;
        self.data.hash = self.data.hash.wrapping_add(hash);
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<Item> {
        let key_sum = crc32c(key);
        let (key, item) = self.shard_mut(key_sum).items.remove_entry(key)?;
        self.forget(key, &item);
        self.note_removal(Removal { key_sum, position: self.position });
        Some(item)
    }

    pub fn clear(&mut self) {
        for index in 0..SHARDS {
            let shard = &mut self.data.shards[index];
            let mut key_sums: Vec<u32> = shard.items.keys().map(|key| crc32c(key)).collect();
            // The order of a hash map differs between members.
            key_sums.sort_unstable();
            *shard = Arc::new(Shard { items: HashMap::new(), removals: shard.removals.clone() });
            for key_sum in key_sums {
                self.note_removal(Removal { key_sum, position: self.position });
            }
        }
        self.deadlines.clear();
        (self.data.count, self.data.hash) = (0, 0);
    }

    pub fn note_removal(&mut self, removal: Removal) {
        if self.data.version == Version::V1 {
            return;
        }
        let removals = &mut self.shard_mut(removal.key_sum).removals;
        if removals.len() == REMOVALS_KEPT {
            removals.pop_front();
        }
        removals.push_back(removal);
    }

    /// Takes an item that has left its shard out of the totals and the deadlines.
    fn forget(&mut self, key: Bytes, item: &Item) {
        self.deadlines.remove(&(item.deadline_ms, key));
        self.data.count -= 1;
        self.data.hash = self.data.hash.wrapping_sub(item.hash);
    }

    fn shard_mut(&mut self, key_sum: u32) -> &mut Shard {
        Arc::make_mut(&mut self.data.shards[key_sum as usize % SHARDS])
    }
}

/// Mixes the bits, so that swapping the values of two keys changes the sum of their hashes.
fn scramble(bits: u64) -> u64 {
    let bits = (bits ^ bits >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits ^ bits >> 29
}
