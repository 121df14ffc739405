//! What each query answers.

use bytes::Bytes;

use crate::{
    arguments::Scan,
    command::Query,
    glob,
    keyspace::{Keyspace, NEVER},
    resp::Reply,
};

impl Keyspace {
    pub fn answer(&self, query: &Query) -> Reply {
        match query {
            Query::Get(key) => self.value(key),
            Query::GetMany(keys) => Reply::Array(keys.iter().map(|key| self.value(key)).collect()),
            Query::GetRange(key, first, last) => {
                Reply::Bulk(self.get(key).map_or_else(Bytes::new, |item| range(&item.value, *first, *last)))
            }
            Query::Exists(keys) => Reply::Integer(keys.iter().filter_map(|key| self.get(key)).count() as i64),
            Query::Length(key) => Reply::Integer(self.bytes(key).len() as i64),
            Query::Type(key) => Reply::Status(if self.get(key).is_some() { "string" } else { "none" }),
            Query::Deadline(key, unit_ms) => self.time_to_deadline(key, 0, *unit_ms),
            Query::Lcs(lcs) => lcs.answer(self.bytes(&lcs.keys[0]), self.bytes(&lcs.keys[1])),
            Query::Scan(scan) => {
                let (cursor, keys) = self.scan(scan);
                Reply::Array(vec![Reply::Bulk(cursor.to_string().into()), keys])
            }
            Query::Keys(pattern) => {
                self.scan(&Scan {
                    cursor: 0,
                    count: usize::MAX,
                    pattern: pattern.clone(),
                    wants_strings: true,
                })
                .1
            }
            Query::Size => Reply::Integer(self.data.count as i64),
            Query::Digest => Reply::Bulk(format!("{:016x}", self.hash()).into()),
        }
    }

    /// Whether the answer rests on a key that is due by `clock_ms`. Such a query goes through the log,
    /// which moves the store's time. A member's clock never expires a key.
    pub fn is_overdue(&self, query: &Query, clock_ms: u64) -> bool {
        if self.deadlines.first().is_none_or(|first| first.0 > clock_ms) {
            return false;
        }
        let due = |key: &Bytes| self.deadline_ms(key) <= clock_ms;
        match query {
            Query::Get(key)
            | Query::GetRange(key, ..)
            | Query::Length(key)
            | Query::Type(key)
            | Query::Deadline(key, _) => due(key),
            Query::GetMany(keys) | Query::Exists(keys) => keys.iter().any(due),
            Query::Lcs(lcs) => lcs.keys.iter().any(due),
            Query::Scan(_) | Query::Keys(_) | Query::Size | Query::Digest => true,
        }
    }

    pub fn value(&self, key: &[u8]) -> Reply {
        self.get(key).map_or(Reply::Nil, |item| Reply::Bulk(item.value.clone()))
    }

    /// The time from `from_ms` to the key's deadline, to the nearest unit.
    pub fn time_to_deadline(&self, key: &[u8], from_ms: u64, unit_ms: u64) -> Reply {
        Reply::Integer(match self.get(key).map(|item| item.deadline_ms) {
            None => -2,
            Some(NEVER) => -1,
            Some(deadline_ms) => {
                ((deadline_ms - from_ms + unit_ms / 2) / unit_ms).try_into().unwrap_or(i64::MAX)
            }
        })
    }

    /// Lists whole shards, and returns the next cursor. A key's shard depends on the key alone, so a
    /// cursor is good on every member, and a key that exists throughout a scan is listed exactly once.
    fn scan(&self, scan: &Scan) -> (usize, Reply) {
        let (mut found, mut seen, mut next) = (Vec::new(), 0, 0);
        for (index, shard) in self.data.shards.iter().enumerate().skip(scan.cursor) {
            if seen >= scan.count && !shard.items.is_empty() {
                next = index;
                break;
            }
            seen += shard.items.len();
            found.extend(
                shard.items.keys().filter(|key| scan.wants_strings && glob::matches(&scan.pattern, key)),
            );
        }
        // The order of a hash map differs between members.
        found.sort_unstable();
        (next, Reply::Array(found.into_iter().cloned().map(Reply::Bulk).collect()))
    }
}

fn range(value: &Bytes, first: i64, last: i64) -> Bytes {
    let length = value.len() as i64;
    let offset = |index: i64| if index < 0 { (length + index).max(0) } else { index };
    let (start, end) = (offset(first), offset(last).min(length - 1) + 1);
    // Two offsets before the start both become 0, so their order must be checked as they were given.
    let is_backwards = first < 0 && last < first;
    if start < end && !is_backwards { value.slice(start as usize..end as usize) } else { Bytes::new() }
}
