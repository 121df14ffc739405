//! Numbers, times and options, as Redis reads them. Where a request has several faults, the order of
//! the checks gives the error that Redis gives.

use std::borrow::Cow;

use bytes::Bytes;

use crate::{resp::Reply, version::Version};

/// How much of a client's word an error repeats.
pub const MAX_QUOTED_BYTES: usize = 128;

pub fn is(word: &[u8], keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword.as_bytes())
}

pub fn quote(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.len().min(MAX_QUOTED_BYTES)])
}

pub fn syntax_error() -> Reply {
    Reply::error("syntax error")
}

/// As in Redis, only the usual spelling counts: no plus sign and no leading zero.
pub fn integer(text: &[u8]) -> Result<i64, Reply> {
    let usual = !matches!(text, [b'+', ..] | [b'0', _, ..] | [b'-', b'0', ..]);
    let number = str::from_utf8(text).ok().filter(|_| usual).and_then(|text| text.parse().ok());
    number.ok_or_else(|| Reply::error("value is not an integer or out of range"))
}

/// When a key is to expire. Only the store can turn it into a deadline, because only it has the log's time.
#[derive(Clone, Copy)]
pub struct Time {
    pub ms: i64,
    /// It counts from the entry's timestamp, and not from 1970.
    pub is_relative: bool,
    command: &'static str,
}

impl Time {
    pub fn after(command: &'static str, text: &[u8], unit_ms: u64) -> Result<Self, Reply> {
        let time = Self { ms: integer(text)?, is_relative: true, command };
        Ok(Self { ms: time.ms.checked_mul(unit_ms as i64).ok_or_else(|| time.invalid())?, ..time })
    }

    pub fn at(command: &'static str, text: &[u8], unit_ms: u64) -> Result<Self, Reply> {
        Ok(Self { is_relative: false, ..Self::after(command, text, unit_ms)? })
    }

    pub fn positive(self) -> Result<Self, Reply> {
        if self.ms > 0 { Ok(self) } else { Err(self.invalid()) }
    }

    pub fn invalid(self) -> Reply {
        Reply::error(format_args!("invalid expire time in '{}' command", self.command))
    }
}

/// What a write does to its key's deadline.
#[derive(Clone, Copy)]
pub enum Expiry {
    Never,
    Keep,
    At(Time),
}

/// The options of SET and GETEX that choose an [`Expiry`]. They exclude each other, but one may be repeated.
#[derive(Default)]
struct ExpiryOption<'a> {
    name: Option<&'static str>,
    time: &'a [u8],
    is_repeated: bool,
}

impl<'a> ExpiryOption<'a> {
    /// Takes `word` and the time after it. `timeless` is the command's one option that has no time.
    fn take(
        &mut self,
        word: &[u8],
        rest: &mut impl Iterator<Item = &'a Bytes>,
        timeless: &'static str,
    ) -> Result<(), Reply> {
        let name = ["ex", "px", "exat", "pxat", timeless].into_iter().find(|name| is(word, name));
        if name.is_none() || (self.name.is_some() && self.name != name) {
            return Err(syntax_error());
        }
        if name != Some(timeless) {
            self.time = rest.next().ok_or_else(syntax_error)?;
        }
        (self.is_repeated, self.name) = (self.name.is_some(), name);
        Ok(())
    }

    fn expiry(&self, command: &'static str, default: Expiry) -> Result<Expiry, Reply> {
        let time = match self.name {
            Some("ex") => Time::after(command, self.time, 1000),
            Some("px") => Time::after(command, self.time, 1),
            Some("exat") => Time::at(command, self.time, 1000),
            Some("pxat") => Time::at(command, self.time, 1),
            Some("keepttl") => return Ok(Expiry::Keep),
            Some("persist") => return Ok(Expiry::Never),
            _ => return Ok(default),
        };
        Ok(Expiry::At(time?.positive()?))
    }
}

pub struct Set {
    pub key: Bytes,
    pub value: Bytes,
    /// Only if the key exists (XX), or only if it does not (NX).
    pub if_exists: Option<bool>,
    pub expiry: Expiry,
    /// Answer with the old value.
    pub get: bool,
}

impl Set {
    pub fn plain(key: &Bytes, value: &Bytes) -> Self {
        Self { key: key.clone(), value: value.clone(), if_exists: None, expiry: Expiry::Never, get: false }
    }

    /// Also returns the first version of the store that knows these options.
    pub fn parse(key: &Bytes, value: &Bytes, options: &[Bytes]) -> Result<(Self, Version), Reply> {
        let (mut set, mut expiry) = (Self::plain(key, value), ExpiryOption::default());
        let mut options = options.iter();
        while let Some(option) = options.next() {
            match option.to_ascii_lowercase().as_slice() {
                b"nx" if set.if_exists != Some(true) => set.if_exists = Some(false),
                b"xx" if set.if_exists != Some(false) => set.if_exists = Some(true),
                b"get" => set.get = true,
                _ => expiry.take(option, &mut options, "keepttl")?,
            }
        }
        set.expiry = expiry.expiry("set", Expiry::Never)?;
        let is_new = expiry.is_repeated || matches!(expiry.name, Some("exat" | "pxat"));
        Ok((set, if is_new { Version::V2 } else { Version::V1 }))
    }
}

/// The outer error is one of syntax, and the inner one is a bad time.
pub fn getex(options: &[Bytes]) -> Result<Result<Expiry, Reply>, Reply> {
    let (mut options, mut expiry) = (options.iter(), ExpiryOption::default());
    while let Some(option) = options.next() {
        expiry.take(option, &mut options, "persist")?;
    }
    Ok(expiry.expiry("getex", Expiry::Keep))
}

/// EXPIRE and its three siblings.
pub struct Expire {
    pub key: Bytes,
    pub time: Time,
    /// Only if the key has a deadline (XX), or only if it has none (NX).
    pub if_expires: Option<bool>,
    /// Only if the new deadline is later (GT), or only if it is earlier (LT).
    pub if_later: Option<bool>,
}

impl Expire {
    pub fn parse(key: &Bytes, time: Result<Time, Reply>, options: &[Bytes]) -> Result<Self, Reply> {
        const OPTIONS: [&str; 4] = ["nx", "xx", "gt", "lt"];
        if let Some(other) = options.iter().find(|word| !OPTIONS.iter().any(|option| is(word, option))) {
            return Err(Reply::error(format_args!("Unsupported option {}", quote(other))));
        }
        let [nx, xx, gt, lt] = OPTIONS.map(|option| options.iter().any(|word| is(word, option)));
        if nx && (xx || gt || lt) {
            return Err(Reply::error("NX and XX, GT or LT options at the same time are not compatible"));
        }
        if gt && lt {
            return Err(Reply::error("GT and LT options at the same time are not compatible"));
        }
        let (if_expires, if_later) = ((nx || xx).then_some(xx), (gt || lt).then_some(gt));
        Ok(Self { key: key.clone(), time: time?, if_expires, if_later })
    }
}

pub struct Scan {
    /// The number of the first shard to list.
    pub cursor: usize,
    /// How many keys to look at, at least.
    pub count: usize,
    pub pattern: Bytes,
    /// False if it asks for another type, which no key has.
    pub wants_strings: bool,
}

impl Scan {
    pub fn parse(cursor: &[u8], options: &[Bytes]) -> Result<Self, Reply> {
        let cursor = str::from_utf8(cursor).ok().and_then(|cursor| cursor.parse().ok());
        let cursor = cursor.ok_or_else(|| Reply::error("invalid cursor"))?;
        let mut scan = Self { cursor, count: 10, pattern: "*".into(), wants_strings: true };
        for option in options.chunks(2) {
            match option {
                [name, count] if is(name, "count") && integer(count)? > 0 => {
                    scan.count = integer(count)? as usize
                }
                [name, pattern] if is(name, "match") => scan.pattern = pattern.clone(),
                [name, kind] if is(name, "type") => scan.wants_strings = is(kind, "string"),
                _ => return Err(syntax_error()),
            }
        }
        Ok(scan)
    }
}
