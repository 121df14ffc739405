//! What a request asks for. The connection parses it to route it, and each store again to apply it.

use bytes::Bytes;

use crate::{
    arguments::{self, Expire, Expiry, Scan, Set, Time, integer, is},
    lcs::Lcs,
    resp::Reply,
    session::{self, Request},
    version::Version,
};

pub enum Command {
    /// Answered without the store. An error in an argument is such an answer too.
    Reply(Reply),
    /// An unknown command, or one with the wrong number of arguments. It spoils a transaction.
    Invalid(Reply),
    Session(Request),
    Control(Control),
    Quit,
    Query(Query),
    /// A write, and the first version of the store that applies it.
    Write(Write, Version),
}

/// The commands that make a transaction.
pub enum Control {
    Multi,
    Exec,
    /// EXEC with arguments, which ends the transaction although it is invalid.
    BadExec,
    Discard,
    Watch(Vec<Bytes>),
    Unwatch,
}

pub enum Query {
    Get(Bytes),
    GetMany(Vec<Bytes>),
    /// The first and last offsets, which count from the end if they are negative.
    GetRange(Bytes, i64, i64),
    Exists(Vec<Bytes>),
    Length(Bytes),
    Type(Bytes),
    /// EXPIRETIME and PEXPIRETIME, with the unit in milliseconds.
    Deadline(Bytes, u64),
    Lcs(Lcs),
    Scan(Scan),
    Keys(Bytes),
    Size,
    Digest,
}

pub enum Write {
    Set(Set),
    SetMany(Vec<Bytes>),
    /// Sets all of the keys if none of them exists.
    SetNew(Vec<Bytes>),
    SetRange(Bytes, usize, Bytes),
    Delete(Vec<Bytes>),
    GetAndDelete(Bytes),
    /// GETEX. Redis reports a bad time only if the key exists.
    GetAndExpire(Bytes, Result<Expiry, Reply>),
    Add(Bytes, i64),
    AddFloat(Bytes, Bytes),
    Append(Bytes, Bytes),
    Expire(Expire),
    Persist(Bytes),
    /// TTL and PTTL, with the unit in milliseconds. They change nothing, but need the log's time.
    TimeToLive(Bytes, u64),
    Flush,
}

/// Every command's name, as errors spell it. The search is linear, so the busiest come first.
#[rustfmt::skip]
const NAMES: &[&str] = &[
    "get", "set", "incr", "del", "mget", "mset", "exists", "append", "decr", "decrby", "incrby",
    "incrbyfloat", "getdel", "getex", "getrange", "getset", "lcs", "msetnx", "psetex", "setex", "setnx",
    "setrange", "strlen", "substr",
    "expire", "expireat", "expiretime", "persist", "pexpire", "pexpireat", "pexpiretime", "pttl", "ttl",
    "dbsize", "debug", "flushall", "flushdb", "keys", "scan", "type", "unlink",
    "multi", "exec", "discard", "watch", "unwatch",
    "client", "echo", "hello", "info", "ping", "quit", "select",
];

impl Command {
    pub fn parse(words: &[Bytes]) -> Self {
        let Some((name, arguments)) = words.split_first() else {
            return Self::Invalid(Reply::error("empty command"));
        };
        match NAMES.iter().find(|known| is(name, known)) {
            Some(name) => Self::parse_known(name, arguments).unwrap_or_else(Self::Reply),
            None => Self::Invalid(unknown(name, arguments)),
        }
    }

    fn parse_known(name: &'static str, arguments: &[Bytes]) -> Result<Self, Reply> {
        // Version 1 is released. It must accept exactly the writes that it did then, with the same effects.
        let v1 = |write| Self::Write(write, Version::V1);
        let v2 = |write| Self::Write(write, Version::V2);
        let unit_ms = if name.starts_with('p') { 1 } else { 1000 };
        let all = || arguments.to_vec();
        Ok(match (name, arguments) {
            ("get", [key]) => Self::Query(Query::Get(key.clone())),
            ("set", [key, value, options @ ..]) => {
                let (set, version) = Set::parse(key, value, options)?;
                Self::Write(Write::Set(set), version)
            }

            ("mget", [_, ..]) => Self::Query(Query::GetMany(all())),
            ("getrange" | "substr", [key, first, last]) => {
                Self::Query(Query::GetRange(key.clone(), integer(first)?, integer(last)?))
            }
            ("exists", [_, ..]) => Self::Query(Query::Exists(all())),
            ("strlen", [key]) => Self::Query(Query::Length(key.clone())),
            ("type", [key]) => Self::Query(Query::Type(key.clone())),
            ("expiretime" | "pexpiretime", [key]) => Self::Query(Query::Deadline(key.clone(), unit_ms)),
            ("lcs", [first, second, options @ ..]) => {
                Self::Query(Query::Lcs(Lcs::parse(first, second, options)?))
            }
            ("scan", [cursor, options @ ..]) => Self::Query(Query::Scan(Scan::parse(cursor, options)?)),
            ("keys", [pattern]) => Self::Query(Query::Keys(pattern.clone())),
            ("dbsize", []) => Self::Query(Query::Size),
            ("debug", [what]) if is(what, "digest") => Self::Query(Query::Digest),
            ("debug", [_, ..]) => return Err(Reply::error("this store has only DEBUG DIGEST")),

            ("setex" | "psetex", [key, time, value]) => {
                let expiry = Expiry::At(Time::after(name, time, unit_ms)?.positive()?);
                v1(Write::Set(Set { expiry, ..Set::plain(key, value) }))
            }
            ("mset" | "msetnx", [_, _, ..]) if arguments.len() % 2 == 1 => return Err(wrong_arity(name)),
            ("mset", [_, _, ..]) => v1(Write::SetMany(all())),
            ("del", [_, ..]) => v1(Write::Delete(all())),
            ("incr", [key]) => v1(Write::Add(key.clone(), 1)),
            ("decr", [key]) => v1(Write::Add(key.clone(), -1)),
            ("incrby", [key, by]) => v1(Write::Add(key.clone(), integer(by)?)),
            ("decrby", [key, by]) => {
                let by =
                    integer(by)?.checked_neg().ok_or_else(|| Reply::error("decrement would overflow"))?;
                v1(Write::Add(key.clone(), by))
            }
            ("append", [key, tail]) => v1(Write::Append(key.clone(), tail.clone())),
            ("expire" | "pexpire", [key, time]) => {
                v1(Write::Expire(Expire::parse(key, Time::after(name, time, unit_ms), &[])?))
            }
            ("ttl" | "pttl", [key]) => v1(Write::TimeToLive(key.clone(), unit_ms)),

            ("setnx", [_, _]) | ("msetnx", [_, _, ..]) => v2(Write::SetNew(all())),
            ("getset", [key, value]) => v2(Write::Set(Set { get: true, ..Set::plain(key, value) })),
            ("getdel", [key]) => v2(Write::GetAndDelete(key.clone())),
            ("getex", [key, options @ ..]) => {
                v2(Write::GetAndExpire(key.clone(), arguments::getex(options)?))
            }
            ("setrange", [key, offset, part]) => {
                let offset =
                    integer(offset)?.try_into().map_err(|_| Reply::error("offset is out of range"))?;
                v2(Write::SetRange(key.clone(), offset, part.clone()))
            }
            ("incrbyfloat", [key, by]) => v2(Write::AddFloat(key.clone(), by.clone())),
            ("expire" | "pexpire", [key, time, options @ ..]) => {
                v2(Write::Expire(Expire::parse(key, Time::after(name, time, unit_ms), options)?))
            }
            ("expireat" | "pexpireat", [key, time, options @ ..]) => {
                v2(Write::Expire(Expire::parse(key, Time::at(name, time, unit_ms), options)?))
            }
            ("persist", [key]) => v2(Write::Persist(key.clone())),
            ("unlink", [_, ..]) => v2(Write::Delete(all())),
            ("flushall" | "flushdb", []) => v2(Write::Flush),
            ("flushall" | "flushdb", [how]) if is(how, "sync") || is(how, "async") => v2(Write::Flush),
            ("flushall" | "flushdb", _) => return Err(arguments::syntax_error()),

            ("multi", []) => Self::Control(Control::Multi),
            ("exec", []) => Self::Control(Control::Exec),
            ("exec", _) => Self::Control(Control::BadExec),
            ("discard", []) => Self::Control(Control::Discard),
            ("watch", [_, ..]) => Self::Control(Control::Watch(all())),
            ("unwatch", []) => Self::Control(Control::Unwatch),

            ("ping", []) => Self::Reply(Reply::Status("PONG")),
            ("ping" | "echo", [text]) => Self::Reply(Reply::Bulk(text.clone())),
            ("ping", _) => return Err(wrong_arity(name)),
            ("select", [database]) if integer(database)? == 0 => Self::Reply(Reply::OK),
            ("select", [_]) => return Err(Reply::error("DB index is out of range")),
            ("hello", _) => session::parse_hello(arguments)?,
            ("client", [what, rest @ ..]) => session::parse_client(what, rest)?,
            ("info", _) => Self::Session(Request::Info(all())),
            ("quit", _) => Self::Quit,
            _ => Self::Invalid(wrong_arity(name)),
        })
    }
}

pub fn wrong_arity(name: &str) -> Reply {
    Reply::error(format_args!("wrong number of arguments for '{name}' command"))
}

fn unknown(name: &[u8], arguments: &[Bytes]) -> Reply {
    let mut quoted = String::new();
    for argument in arguments {
        let Some(room @ 1..) = arguments::MAX_QUOTED_BYTES.checked_sub(quoted.len()) else { break };
        quoted += &format!("'{}' ", arguments::quote(&argument[..argument.len().min(room)]));
    }
    let name = arguments::quote(name);
    Reply::error(format_args!("unknown command '{name}', with args beginning with: {quoted}"))
}
