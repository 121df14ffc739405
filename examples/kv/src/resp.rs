//! The Redis wire format. Nothing is allocated on a client's word: only for bytes that have arrived.

use std::io::Write;

use bytes::{Buf, Bytes};
use frappe_sdk::MAX_COMMAND_BYTES;

const MAX_ARGUMENTS: usize = 64 << 10;
const MAX_INLINE_BYTES: usize = 64 << 10;

/// A sign, 19 digits and the line's end, after the type's letter.
const MAX_HEADER_BYTES: usize = 23;

/// The words of one request, and how many bytes it took.
#[derive(Debug, PartialEq)]
pub struct Request {
    pub words: Vec<Bytes>,
    pub length: usize,
}

/// Why there is no request at the front of the input.
#[derive(Debug, PartialEq)]
pub enum NoRequest {
    Incomplete,
    /// Nothing after this can be understood.
    Malformed(&'static str),
}

use NoRequest::{Incomplete, Malformed};

/// Parses the request at the front of `input`. Its words share the input's memory.
pub fn parse(input: &Bytes) -> Result<Request, NoRequest> {
    if input.first() != Some(&b'*') {
        let line = line(input, MAX_INLINE_BYTES)?;
        let words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        return Ok(Request { words: words.map(|word| input.slice_ref(word)).collect(), length: line.len() });
    }
    let mut at = 0;
    let count = header(input, &mut at, b'*')?;
    if count > MAX_ARGUMENTS {
        return Err(Malformed("a request may have 65536 words"));
    }
    let mut words = Vec::with_capacity(count.min(4));
    for _ in 0..count {
        let length = header(input, &mut at, b'$')?;
        if length.saturating_add(at + 2) > MAX_COMMAND_BYTES {
            return Err(Malformed("a request may have 2 MiB"));
        }
        if input.get(at + length..at + length + 2).ok_or(Incomplete)? != b"\r\n" {
            return Err(Malformed("a string is longer than it says"));
        }
        words.push(input.slice(at..at + length));
        at += length + 2;
    }
    Ok(Request { words, length: at })
}

/// The words of each request in an entry, up to the first that is not whole.
pub fn requests(mut input: Bytes) -> impl Iterator<Item = Vec<Bytes>> {
    std::iter::from_fn(move || {
        let request = parse(&input).ok()?;
        input.advance(request.length);
        Some(request.words)
    })
}

fn line(input: &[u8], limit: usize) -> Result<&[u8], NoRequest> {
    match input.iter().take(limit).position(|&byte| byte == b'\n') {
        Some(end) => Ok(&input[..=end]),
        None if input.len() < limit => Err(Incomplete),
        None => Err(Malformed("a line is too long")),
    }
}

fn header(input: &[u8], at: &mut usize, kind: u8) -> Result<usize, NoRequest> {
    let line = line(&input[*at..], MAX_HEADER_BYTES)?;
    *at += line.len();
    let digits = line.strip_prefix(&[kind]).and_then(|rest| rest.strip_suffix(b"\r\n"));
    digits
        .and_then(|digits| str::from_utf8(digits).ok()?.parse().ok())
        .ok_or(Malformed("a length was expected"))
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Status(&'static str),
    /// Begins with a code in capitals, such as ERR.
    Error(String),
    Integer(i64),
    Bulk(Bytes),
    Nil,
    /// The answer to a transaction whose watched key has changed.
    NilArray,
    Array(Vec<Reply>),
    /// Keys and values in turn.
    Map(Vec<Reply>),
}

impl Reply {
    pub const OK: Self = Self::Status("OK");

    pub fn error(message: impl std::fmt::Display) -> Self {
        Self::Error(format!("ERR {message}"))
    }

    /// Encodes all of it, in version 2 of the protocol. An array of strings is then a request too.
    pub fn encode(&self, out: &mut Vec<u8>) {
        self.encode_head(false, out).iter().for_each(|element| element.encode(out));
    }

    /// Encodes all but the elements, and returns those, so that a long reply can be sent in parts.
    pub fn encode_head(&self, resp3: bool, out: &mut Vec<u8>) -> &[Reply] {
        let written = match self {
            Self::Status(status) => write!(out, "+{status}\r\n"),
            Self::Error(message) => write!(out, "-{}\r\n", message.replace(['\r', '\n'], " ")),
            Self::Integer(number) => write!(out, ":{number}\r\n"),
            Self::Bulk(bytes) => write!(out, "${}\r\n", bytes.len())
                .and_then(|()| out.write_all(bytes))
                .and_then(|()| out.write_all(b"\r\n")),
            Self::Nil => out.write_all(if resp3 { b"_\r\n" } else { b"$-1\r\n" }),
            Self::NilArray => out.write_all(if resp3 { b"_\r\n" } else { b"*-1\r\n" }),
            Self::Map(elements) if resp3 => write!(out, "%{}\r\n", elements.len() / 2),
            Self::Array(elements) | Self::Map(elements) => write!(out, "*{}\r\n", elements.len()),
        };
        written.expect("a Vec takes every write");
        match self {
            Self::Array(elements) | Self::Map(elements) => elements,
            _ => &[],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SET: &[u8] = b"*3\r\n$3\r\nSET\r\n$0\r\n\r\n$4\r\na\r\nb\r\n";

    #[test]
    fn a_request_is_incomplete_until_its_last_byte() {
        for cut in 0..SET.len() {
            assert_eq!(parse(&SET[..cut].into()), Err(Incomplete));
        }
        let request = parse(&[SET, b"PING\r\n"].concat().into()).unwrap();
        assert_eq!(request.words, ["SET", "", "a\r\nb"]);
        assert_eq!(request.length, SET.len());
        assert_eq!(parse(&" GET  key\r\nmore".into()).unwrap().words, ["GET", "key"]);
    }

    #[test]
    fn an_absurd_length_is_refused_before_its_bytes_arrive() {
        let endless = "x".repeat(MAX_INLINE_BYTES);
        for input in
            ["*99999999\r\n", "*-1\r\n", "*1\r\n$2097152\r\n", "*1\r\n$18446744073709551615\r\n", &endless]
        {
            assert!(matches!(parse(&input.to_owned().into()), Err(Malformed(_))), "{input}");
        }
    }

    #[test]
    fn a_mangled_request_that_parses_does_so_the_same_way_on_its_own() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut input = SET.repeat(2);
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..input.len());
                input[at] = *random.choice(b"*$\r\n-0139 \xff").unwrap();
            }
            let input = Bytes::from(input);
            if let Ok(request) = parse(&input) {
                assert_eq!(parse(&input.slice(..request.length)), Ok(request));
            }
        }
    }
}
