//! The replicated state.
//!
//! Its only clock is the timestamp of the last entry, so keys expire at the same position on every
//! member. The keys are spread over shards that are copied on write: a snapshot or a checkpoint
//! only takes a reference to each, and later writes copy one small shard at a time.

use std::{
    collections::{BTreeSet, HashMap},
    io::{self, Read},
    sync::Arc,
    time::{Instant, SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use crc32c::crc32c;
use frappe_sdk::{Entry, Rollback, Snapshot, StateMachine};

use crate::{
    command::{self, Command, Query, Set, Write},
    resp::{self, Reply},
    snapshot,
};

const SHARDS: usize = 1024;

/// How far APPEND may grow a value.
const MAX_VALUE_BYTES: usize = 64 << 20;

/// The deadline of a key that does not expire.
const NEVER: u64 = u64::MAX;

#[derive(Clone)]
pub struct Item {
    pub value: Bytes,
    pub deadline_ms: u64,
    hash: u64,
}

pub type Shard = Arc<HashMap<Bytes, Item>>;

/// All of the state that cannot be derived. Cloning it is cheap.
#[derive(Clone)]
pub struct Data {
    pub shards: Vec<Shard>,
    pub now_ms: u64,
    pub count: u64,
    /// The sum of the items' hashes, which does not depend on their order.
    hash: u64,
}

impl Default for Data {
    fn default() -> Self {
        Self { shards: vec![Shard::default(); SHARDS], now_ms: 0, count: 0, hash: 0 }
    }
}

#[derive(Default)]
pub struct Store {
    pub data: Data,
    deadlines: BTreeSet<(u64, Bytes)>,
    /// When this member last applied an entry or loaded a snapshot. It is no part of the replicated state.
    changed_at: Option<Instant>,
}

fn milliseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

impl StateMachine for Store {
    type Output = Reply;

    fn apply(&mut self, entry: &Entry) -> Reply {
        self.data.now_ms = milliseconds(entry.timestamp);
        self.changed_at = Some(Instant::now());
        while let Some((_, key)) = self.deadlines.first().filter(|first| first.0 <= self.data.now_ms) {
            self.remove(&key.clone());
        }
        match resp::parse(&entry.command).map(|request| Command::parse(&request.words)) {
            Ok(Command::Write(write)) => self.write(write).unwrap_or_else(|error| error),
            Ok(Command::Query(query)) => self.answer(&query),
            _ => Reply::error("not a command for the store"),
        }
    }

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        Ok(snapshot::Encoder::new(self.data.clone()))
    }

    fn restore(&mut self, snapshot: Option<Snapshot>) -> io::Result<()> {
        *self = Self { changed_at: Some(Instant::now()), ..Self::default() };
        snapshot.map_or(Ok(()), |snapshot| snapshot::decode(snapshot, self))
    }

    fn state_hash(&self) -> Option<Vec<u8>> {
        Some(self.data.hash.to_be_bytes().into())
    }

    fn checkpoint(&mut self) -> Option<Rollback<Self>> {
        let (data, changed_at) = (self.data.clone(), self.changed_at);
        Some(Box::new(move |store| {
            let items = data.shards.iter().flat_map(|shard| shard.iter());
            let expiring = items.filter(|(_, item)| item.deadline_ms != NEVER);
            let deadlines = expiring.map(|(key, item)| (item.deadline_ms, key.clone())).collect();
            *store = Self { data, deadlines, changed_at };
            Ok(())
        }))
    }
}

impl Store {
    pub fn answer(&self, query: &Query) -> Reply {
        match query {
            Query::Get(key) => self.value(key),
            Query::GetMany(keys) => Reply::Array(keys.iter().map(|key| self.value(key)).collect()),
            Query::Exists(keys) => Reply::Integer(keys.iter().filter_map(|key| self.get(key)).count() as i64),
            Query::Length(key) => Reply::Integer(self.get(key).map_or(0, |item| item.value.len() as i64)),
            Query::Size => Reply::Integer(self.data.count as i64),
            Query::Digest => Reply::Bulk(format!("{:016x}", self.data.hash).into()),
        }
    }

    /// A guess at the timestamp that an entry would get now. The wall clock alone would not do, because
    /// it may be behind the log's time. A guess that is too late only sends a query through the log.
    pub fn guess_time_ms(&self) -> u64 {
        let passed_ms = self.changed_at.map_or(0, |at| at.elapsed().as_millis() as u64);
        milliseconds(SystemTime::now()).max(self.data.now_ms + passed_ms)
    }

    /// Whether the answer rests on a key that is due by [`Self::guess_time_ms`]. Such a query goes
    /// through the log, which moves the store's time. The guess never expires a key.
    pub fn is_overdue(&self, query: &Query, clock_ms: u64) -> bool {
        if self.deadlines.first().is_none_or(|first| first.0 > clock_ms) {
            return false;
        }
        let due = |key: &Bytes| self.get(key).is_some_and(|item| item.deadline_ms <= clock_ms);
        match query {
            Query::Get(key) | Query::Length(key) => due(key),
            Query::GetMany(keys) | Query::Exists(keys) => keys.iter().any(due),
            Query::Size | Query::Digest => true,
        }
    }

    fn write(&mut self, write: Write) -> Result<Reply, Reply> {
        Ok(match write {
            Write::Set(set) => self.set(&set),
            Write::SetMany(pairs) => {
                pairs.chunks_exact(2).for_each(|pair| self.insert(&pair[0], &pair[1], NEVER));
                Reply::OK
            }
            Write::Delete(keys) => Reply::Integer(keys.iter().filter(|key| self.remove(key)).count() as i64),
            Write::Add(key, step) => {
                let old = self.get(&key).map_or(Ok(0), |item| command::integer(&item.value))?;
                let new = old.checked_add(step).ok_or_else(|| Reply::error("increment would overflow"))?;
                self.insert(&key, new.to_string().as_bytes(), self.deadline_ms(&key));
                Reply::Integer(new)
            }
            Write::Append(key, tail) => {
                let old = self.get(&key).map_or(&[][..], |item| &item.value);
                if old.len() + tail.len() > MAX_VALUE_BYTES {
                    return Err(Reply::error("a value may have 64 MiB"));
                }
                let new = [old, &tail].concat();
                self.insert(&key, &new, self.deadline_ms(&key));
                Reply::Integer(new.len() as i64)
            }
            Write::Expire(key, lifetime_ms) => {
                let Some(item) = self.get(&key).cloned() else { return Ok(Reply::Integer(0)) };
                match lifetime_ms {
                    1.. => self.insert(&key, &item.value, self.data.now_ms + lifetime_ms as u64),
                    _ => drop(self.remove(&key)),
                }
                Reply::Integer(1)
            }
            Write::TimeToLive(key, unit_ms) => Reply::Integer(match self.get(&key) {
                None => -2,
                Some(Item { deadline_ms: NEVER, .. }) => -1,
                Some(item) => ((item.deadline_ms - self.data.now_ms + unit_ms / 2) / unit_ms) as i64,
            }),
        })
    }

    fn set(&mut self, set: &Set) -> Reply {
        let old = set.get.then(|| self.value(&set.key));
        if set.if_exists.is_some_and(|wanted| wanted != self.get(&set.key).is_some()) {
            return old.unwrap_or(Reply::Nil);
        }
        let deadline_ms = match set.lifetime_ms {
            Some(lifetime_ms) => self.data.now_ms + lifetime_ms,
            None if set.keep_lifetime => self.deadline_ms(&set.key),
            None => NEVER,
        };
        self.insert(&set.key, &set.value, deadline_ms);
        old.unwrap_or(Reply::OK)
    }

    fn get(&self, key: &[u8]) -> Option<&Item> {
        self.data.shards[crc32c(key) as usize % SHARDS].get(key)
    }

    fn value(&self, key: &[u8]) -> Reply {
        self.get(key).map_or(Reply::Nil, |item| Reply::Bulk(item.value.clone()))
    }

    fn deadline_ms(&self, key: &[u8]) -> u64 {
        self.get(key).map_or(NEVER, |item| item.deadline_ms)
    }

    /// Copies the key and the value, which would otherwise keep their whole batch in memory.
    pub fn insert(&mut self, key: &[u8], value: &[u8], deadline_ms: u64) {
        let key_sum = crc32c(key);
        let hash = scramble(scramble(u64::from(key_sum) << 32 | u64::from(crc32c(value))) ^ deadline_ms);
        let (key, item) =
            (Bytes::copy_from_slice(key), Item { value: Bytes::copy_from_slice(value), deadline_ms, hash });
        self.remove(&key);
        if deadline_ms != NEVER {
            self.deadlines.insert((deadline_ms, key.clone()));
        }
        Arc::make_mut(&mut self.data.shards[key_sum as usize % SHARDS]).insert(key, item);
        self.data.count += 1;
        self.data.hash = self.data.hash.wrapping_add(hash);
    }

    fn remove(&mut self, key: &[u8]) -> bool {
        let shard = Arc::make_mut(&mut self.data.shards[crc32c(key) as usize % SHARDS]);
        let Some((key, item)) = shard.remove_entry(key) else { return false };
        self.deadlines.remove(&(item.deadline_ms, key));
        self.data.count -= 1;
        self.data.hash = self.data.hash.wrapping_sub(item.hash);
        true
    }
}

/// Mixes the bits, so that swapping the values of two keys changes the sum of their hashes.
fn scramble(bits: u64) -> u64 {
    let bits = (bits ^ bits >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits ^ bits >> 29
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use frappe_sdk::Cursor;

    use super::*;

    fn run(store: &mut Store, at_ms: u64, command: &str) -> String {
        let time = UNIX_EPOCH + Duration::from_millis(at_ms);
        let (reply, mut out) =
            (store.apply(&Entry::new(Cursor::default(), format!("{command}\n"), time)), vec![]);
        for element in reply.encode_head(false, &mut out) {
            element.encode_head(false, &mut out);
        }
        String::from_utf8(out).unwrap().trim_end().replace("\r\n", " ")
    }

    fn script(store: &mut Store, steps: &[(u64, &str, &str)]) {
        for &(at_ms, command, expected) in steps {
            assert_eq!(run(store, at_ms, command), expected, "{command}");
        }
    }

    #[test]
    fn commands_answer_as_redis_does() {
        let steps = [
            (0, "SET a 1 XX", "$-1"),
            (0, "set a 1 nx", "+OK"),
            (0, "SET a 2 NX", "$-1"),
            (0, "SET a 9 XX GET", "$1 1"),
            (0, "INCR a", ":10"),
            (0, "APPEND a x", ":3"),
            (0, "INCR a", "-ERR value is not an integer or out of range"),
            (0, "MSET b 9223372036854775807 c 3", "+OK"),
            (0, "INCR b", "-ERR increment would overflow"),
            (0, "MGET a nothing c", "*3 $3 10x $-1 $1 3"),
            (0, "EXISTS a a nothing", ":2"),
            (0, "DEL a a b", ":2"),
            (0, "garbage", "-ERR not a command for the store"),
            (0, "DBSIZE", ":1"),
        ];
        script(&mut Store::default(), &steps);
    }

    #[test]
    fn keys_expire_by_the_time_of_the_log() {
        let mut store = Store::default();
        script(
            &mut store,
            &[(1000, "SET a 1 EX 2", "+OK"), (1000, "SET b 1 PX 5", "+OK"), (1004, "SET b 2", "+OK")],
        );
        let get = |key: &'static str| Query::Get(key.into());
        assert!(store.is_overdue(&get("a"), 3000) && store.is_overdue(&Query::Size, 3000));
        assert!(!store.is_overdue(&get("a"), 2999) && !store.is_overdue(&get("b"), 3000));
        let steps = [(2999, "INCR a", ":2"), (2999, "PTTL a", ":1"), (3000, "MGET a b", "*2 $-1 $1 2")];
        script(&mut store, &steps);
    }

    fn churn(store: &mut Store, random: &mut fastrand::Rng, from_ms: u64) {
        for at_ms in from_ms..from_ms + 3000 {
            let (key, number) = (random.u32(..500), random.u32(1..4000));
            let command = match random.u8(..4) {
                0 => format!("SET {key} {number} PX {number}"),
                1 => format!("APPEND {key} {number}"),
                2 => format!("DEL {key}"),
                _ => format!("SET {key} {number}"),
            };
            run(store, at_ms, &command);
        }
    }

    #[test]
    fn a_snapshot_and_a_checkpoint_keep_the_state_of_their_moment() {
        let (mut store, mut random) = (Store::default(), fastrand::Rng::with_seed(2));
        churn(&mut store, &mut random, 0);
        let (hash, deadlines) = (store.state_hash(), store.deadlines.clone());
        let mut frozen: Box<dyn Read> = Box::new(store.snapshot().unwrap());
        let rollback = store.checkpoint().unwrap();
        churn(&mut store, &mut random, 3000);
        assert_ne!(store.state_hash(), hash);

        let (mut bytes, mut restored) = (Vec::new(), Store::default());
        frozen.read_to_end(&mut bytes).unwrap();
        let cut_short = Snapshot::new(Cursor::default(), bytes[..bytes.len() - 1].to_vec());
        restored.restore(Some(cut_short)).unwrap_err();
        restored.restore(Some(Snapshot::new(Cursor::default(), bytes))).unwrap();
        rollback(&mut store).unwrap();
        for store in [store, restored] {
            assert_eq!(
                (store.state_hash(), &store.deadlines, store.data.now_ms),
                (hash.clone(), &deadlines, 2999)
            );
        }
    }

    #[test]
    fn the_hash_depends_on_the_contents_and_not_on_their_history() {
        let digest = |commands: &[&str]| {
            let mut store = Store::default();
            commands.iter().for_each(|command| drop(run(&mut store, 0, command)));
            store.state_hash()
        };
        assert_eq!(digest(&["MSET a 1 b 2"]), digest(&["MSET c 0 b 2", "INCR a", "DEL c"]));
        assert_ne!(digest(&["MSET a 1 b 2"]), digest(&["MSET a 2 b 1"]));
    }
}
