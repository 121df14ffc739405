//! What each write does to the keys, and what it answers.

use bytes::Bytes;

use crate::{
    arguments::{Expire, Expiry, Set, integer},
    command::Write,
    float,
    keyspace::{Keyspace, NEVER},
    resp::Reply,
    version::Version,
};

/// How far APPEND and SETRANGE may grow a value.
const MAX_VALUE_BYTES: usize = 64 << 20;

impl Keyspace {
    /// A write that fails changes nothing.
    pub fn write(&mut self, write: Write) -> Result<Reply, Reply> {
        Ok(match write {
            Write::Set(set) => self.set(&set)?,
            Write::SetMany(pairs) => {
                self.set_many(&pairs);
                Reply::OK
            }
            Write::SetNew(pairs) => {
                let all_are_new = pairs.iter().step_by(2).all(|key| self.get(key).is_none());
                if all_are_new {
                    self.set_many(&pairs);
                }
                Reply::Integer(all_are_new.into())
            }
            Write::SetRange(key, _, part) if part.is_empty() => Reply::Integer(self.bytes(&key).len() as i64),
            Write::SetRange(key, offset, part) => self.write_at(&key, offset, &part)?,
            Write::Append(key, tail) => self.write_at(&key, self.bytes(&key).len(), &tail)?,
            Write::Delete(keys) => {
                Reply::Integer(keys.iter().filter_map(|key| self.remove(key)).count() as i64)
            }
            Write::GetAndDelete(key) => self.remove(&key).map_or(Reply::Nil, |item| Reply::Bulk(item.value)),
            Write::GetAndExpire(key, expiry) => {
                let value = self.value(&key);
                if value != Reply::Nil {
                    match expiry? {
                        Expiry::Keep => {}
                        Expiry::Never => drop(self.persist(&key)),
                        expiry => drop(self.set_deadline(&key, self.deadline_for(&key, expiry)?)),
                    }
                }
                value
            }
            Write::Add(key, step) => {
                let old = self.get(&key).map_or(Ok(0), |item| integer(&item.value))?;
                let overflow = || Reply::error("increment or decrement would overflow");
                let new = old.checked_add(step).ok_or_else(overflow)?;
                self.put(&key, new.to_string().as_bytes(), self.deadline_ms(&key));
                Reply::Integer(new)
            }
            Write::AddFloat(key, step) => {
                let new = float::add(self.get(&key).map_or(b"0", |item| &item.value), &step)?;
                self.put(&key, new.as_bytes(), self.deadline_ms(&key));
                Reply::Bulk(new.into())
            }
            Write::Expire(expire) => Reply::Integer(self.expire(&expire)?.into()),
            Write::Persist(key) => Reply::Integer(self.persist(&key).into()),
            Write::TimeToLive(key, unit_ms) => self.time_to_deadline(&key, self.data.now_ms, unit_ms),
            Write::Flush => {
                self.clear();
                Reply::OK
            }
        })
    }

    fn set(&mut self, set: &Set) -> Result<Reply, Reply> {
        let deadline_ms = self.deadline_for(&set.key, set.expiry)?;
        let old = set.get.then(|| self.value(&set.key));
        if set.if_exists.is_some_and(|wanted| wanted != self.get(&set.key).is_some()) {
            return Ok(old.unwrap_or(Reply::Nil));
        }
        self.put(&set.key, &set.value, deadline_ms);
        Ok(old.unwrap_or(Reply::OK))
    }

    fn set_many(&mut self, pairs: &[Bytes]) {
        pairs.chunks_exact(2).for_each(|pair| self.put(&pair[0], &pair[1], NEVER));
    }

    /// Overwrites a part of the value, which grows with zeros if it must. Answers with its new length.
    fn write_at(&mut self, key: &[u8], offset: usize, part: &[u8]) -> Result<Reply, Reply> {
        let end = offset.saturating_add(part.len());
        if end > MAX_VALUE_BYTES {
            return Err(Reply::error("string exceeds maximum allowed size (proto-max-bulk-len)"));
        }
        let old = self.bytes(key);
        let mut new = vec![0; end.max(old.len())];
        new[..old.len()].copy_from_slice(old);
        new[offset..end].copy_from_slice(part);
        self.put(key, &new, self.deadline_ms(key));
        Ok(Reply::Integer(new.len() as i64))
    }

    /// Returns whether the key got the new deadline, as the next two do.
    fn expire(&mut self, expire: &Expire) -> Result<bool, Reply> {
        let (old, new) =
            (self.deadline_ms(&expire.key), self.deadline_for(&expire.key, Expiry::At(expire.time))?);
        let is_wanted = expire.if_expires.is_none_or(|expires| expires == (old != NEVER))
            && expire.if_later.is_none_or(|later| if later { new > old } else { new < old });
        Ok(is_wanted && self.set_deadline(&expire.key, new))
    }

    fn persist(&mut self, key: &[u8]) -> bool {
        self.deadline_ms(key) != NEVER && self.set_deadline(key, NEVER)
    }

    fn set_deadline(&mut self, key: &[u8], deadline_ms: u64) -> bool {
        let Some(value) = self.get(key).map(|item| item.value.clone()) else { return false };
        self.put(key, &value, deadline_ms);
        true
    }

    fn deadline_for(&self, key: &[u8], expiry: Expiry) -> Result<u64, Reply> {
        match expiry {
            Expiry::Never => Ok(NEVER),
            Expiry::Keep => Ok(self.deadline_ms(key)),
            Expiry::At(time) => {
                let from_ms = if time.is_relative { self.data.now_ms } else { 0 };
                let deadline_ms = from_ms.saturating_add_signed(time.ms);
                // Redis refuses such a deadline. Version 1 took it, so under that version it must be taken.
                let is_too_late = deadline_ms > i64::MAX as u64 && self.data.version > Version::V1;
                if is_too_late { Err(time.invalid()) } else { Ok(deadline_ms) }
            }
        }
    }
}
