//! What a request asks for. The connection parses it to route it, and each store again to apply it.

use bytes::Bytes;

use crate::resp::Reply;

pub enum Command {
    /// Answered without the store.
    Reply(Reply),
    /// HELLO, and whether it asks for version 3 of the protocol, if it asks for one.
    Hello(Option<bool>),
    Quit,
    Query(Query),
    Write(Write),
}

pub enum Query {
    Get(Bytes),
    GetMany(Vec<Bytes>),
    Exists(Vec<Bytes>),
    Length(Bytes),
    Size,
    Digest,
}

pub enum Write {
    Set(Set),
    SetMany(Vec<Bytes>),
    Delete(Vec<Bytes>),
    Add(Bytes, i64),
    Append(Bytes, Bytes),
    Expire(Bytes, i64),
    /// TTL and PTTL, with the unit in milliseconds. They change nothing, but need the log's time.
    TimeToLive(Bytes, u64),
}

#[derive(Default)]
pub struct Set {
    pub key: Bytes,
    pub value: Bytes,
    /// Only if the key exists (XX), or only if it does not (NX).
    pub if_exists: Option<bool>,
    pub lifetime_ms: Option<u64>,
    pub keep_lifetime: bool,
    /// Answer with the old value.
    pub get: bool,
}

impl Command {
    pub fn parse(words: &[Bytes]) -> Self {
        Self::try_parse(words).unwrap_or_else(Self::Reply)
    }

    fn try_parse(words: &[Bytes]) -> Result<Self, Reply> {
        let (name, arguments) = words.split_first().ok_or_else(|| Reply::error("empty command"))?;
        let name = &name[..name.len().min(32)];
        let is = |word: &Bytes, keyword: &str| word.eq_ignore_ascii_case(keyword.as_bytes());
        let set_for = |key: &Bytes, value: &Bytes, lifetime_ms| {
            let set = Set { key: key.clone(), value: value.clone(), ..Set::default() };
            Self::Write(Write::Set(Set { lifetime_ms: Some(lifetime_ms), ..set }))
        };
        Ok(match (name.to_ascii_uppercase().as_slice(), arguments) {
            (b"GET", [key]) => Self::Query(Query::Get(key.clone())),
            (b"MGET", [_, ..]) => Self::Query(Query::GetMany(arguments.to_vec())),
            (b"EXISTS", [_, ..]) => Self::Query(Query::Exists(arguments.to_vec())),
            (b"STRLEN", [key]) => Self::Query(Query::Length(key.clone())),
            (b"DBSIZE", []) => Self::Query(Query::Size),
            (b"DEBUG", [what]) if is(what, "DIGEST") => Self::Query(Query::Digest),

            (b"SET", [key, value, options @ ..]) => Self::Write(Write::Set(Set::parse(key, value, options)?)),
            (b"SETEX", [key, time, value]) => set_for(key, value, lifetime_ms(time, 1000)?),
            (b"PSETEX", [key, time, value]) => set_for(key, value, lifetime_ms(time, 1)?),
            (b"MSET", [_, _, ..]) if arguments.len() % 2 == 0 => {
                Self::Write(Write::SetMany(arguments.to_vec()))
            }
            (b"DEL", [_, ..]) => Self::Write(Write::Delete(arguments.to_vec())),
            (b"INCR", [key]) => Self::Write(Write::Add(key.clone(), 1)),
            (b"DECR", [key]) => Self::Write(Write::Add(key.clone(), -1)),
            (b"INCRBY", [key, by]) => Self::Write(Write::Add(key.clone(), integer(by)?)),
            (b"DECRBY", [key, by]) => Self::Write(Write::Add(key.clone(), times(by, -1)?)),
            (b"APPEND", [key, tail]) => Self::Write(Write::Append(key.clone(), tail.clone())),
            (b"EXPIRE", [key, time]) => Self::Write(Write::Expire(key.clone(), times(time, 1000)?)),
            (b"PEXPIRE", [key, time]) => Self::Write(Write::Expire(key.clone(), integer(time)?)),
            (b"TTL", [key]) => Self::Write(Write::TimeToLive(key.clone(), 1000)),
            (b"PTTL", [key]) => Self::Write(Write::TimeToLive(key.clone(), 1)),

            (b"PING", []) => Self::Reply(Reply::Status("PONG")),
            (b"PING" | b"ECHO", [text]) => Self::Reply(Reply::Bulk(text.clone())),
            (b"QUIT", _) => Self::Quit,
            // What stock clients send when they connect.
            (b"HELLO", []) => Self::Hello(None),
            (b"HELLO", [version]) if is(version, "2") || is(version, "3") => {
                Self::Hello(Some(is(version, "3")))
            }
            (b"HELLO", [_]) => Self::Reply(Reply::Error("NOPROTO unsupported protocol version".into())),
            (b"SELECT", [database]) if is(database, "0") => Self::Reply(Reply::OK),
            (b"CLIENT", [what, ..]) if is(what, "SETINFO") || is(what, "SETNAME") => Self::Reply(Reply::OK),
            _ => {
                let name = name.escape_ascii();
                return Err(Reply::error(format_args!(
                    "unknown command '{name}', or wrong arguments for it"
                )));
            }
        })
    }
}

impl Set {
    fn parse(key: &Bytes, value: &Bytes, options: &[Bytes]) -> Result<Self, Reply> {
        let mut set = Self { key: key.clone(), value: value.clone(), ..Self::default() };
        let syntax = || Reply::error("syntax error");
        let mut options = options.iter();
        while let Some(option) = options.next() {
            let timeless = set.lifetime_ms.is_none() && !set.keep_lifetime;
            match option.to_ascii_uppercase().as_slice() {
                b"NX" if set.if_exists != Some(true) => set.if_exists = Some(false),
                b"XX" if set.if_exists != Some(false) => set.if_exists = Some(true),
                b"EX" if timeless => {
                    set.lifetime_ms = Some(lifetime_ms(options.next().ok_or_else(syntax)?, 1000)?)
                }
                b"PX" if timeless => {
                    set.lifetime_ms = Some(lifetime_ms(options.next().ok_or_else(syntax)?, 1)?)
                }
                b"KEEPTTL" if timeless => set.keep_lifetime = true,
                b"GET" => set.get = true,
                _ => return Err(syntax()),
            }
        }
        Ok(set)
    }
}

fn out_of_range() -> Reply {
    Reply::error("value is not an integer or out of range")
}

/// As in Redis, only the usual spelling counts: no plus sign and no leading zero.
pub fn integer(text: &[u8]) -> Result<i64, Reply> {
    let usual = !matches!(text, [b'+', ..] | [b'0', _, ..] | [b'-', b'0', ..]);
    str::from_utf8(text).ok().filter(|_| usual).and_then(|text| text.parse().ok()).ok_or_else(out_of_range)
}

fn times(text: &[u8], factor: i64) -> Result<i64, Reply> {
    integer(text)?.checked_mul(factor).ok_or_else(out_of_range)
}

fn lifetime_ms(text: &[u8], unit_ms: i64) -> Result<u64, Reply> {
    u64::try_from(times(text, unit_ms)?)
        .ok()
        .filter(|&ms| ms > 0)
        .ok_or_else(|| Reply::error("invalid expire time"))
}
