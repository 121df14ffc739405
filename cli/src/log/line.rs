//! One position of the log, and how it is printed as text and as JSON.
//!
//! A command is bytes from anyone. In neither form may it drive the terminal, forge a line or reorder one.

use std::{
    fmt::{self, Write},
    time::SystemTime,
};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use frappe_api::v1::{Cursor, Entry, subscribe_response::Event};
use serde::Serialize;

use crate::time::show_micros;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Command,
    Tick,
    /// A rise of the app version.
    Migration,
    /// A skipped command, or a record of the sidecar's own.
    Blank,
}

impl fmt::Display for Kind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Command => "command",
            Self::Tick => "tick",
            Self::Migration => "migration",
            Self::Blank => "blank",
        })
    }
}

/// It displays as in the text of `frappe log`, without the line's end.
#[derive(Clone, Debug)]
pub struct Line {
    pub position: u64,
    pub timestamp_micros: u64,
    pub kind: Kind,
    /// The app version in force, or the one that a migration leads to. It means nothing for a blank.
    pub app_version: u64,
    /// It means nothing unless the kind is [`Kind::Command`].
    pub command: Bytes,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Json<'a> {
    position: u64,
    timestamp: String,
    kind: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    app_version: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    command: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    command_base64: Option<String>,
}

impl Line {
    /// The positions that a subscriber's event holds, each with its cursor. Most kinds of event have none.
    pub(super) fn all_in(event: Event) -> Vec<(Cursor, Self)> {
        let single =
            |cursor, micros, kind, version| vec![Self::at(cursor, micros, kind, version, Bytes::new())];
        match event {
            Event::Entries(batch) => batch.entries.into_iter().map(Self::of_entry).collect(),
            Event::Tick(tick) => single(tick.cursor, tick.timestamp_micros, Kind::Tick, tick.version),
            Event::Migrate(rise) => single(rise.cursor, rise.timestamp_micros, Kind::Migration, rise.version),
            Event::Blank(blank) => single(blank.cursor, blank.timestamp_micros, Kind::Blank, 0),
            _ => Vec::new(),
        }
    }

    fn of_entry(entry: Entry) -> (Cursor, Self) {
        let time = entry.timestamp.and_then(|timestamp| SystemTime::try_from(timestamp).ok());
        let time = time.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok()).unwrap_or_default();
        let micros = time.as_micros().try_into().unwrap_or(u64::MAX);
        Self::at(entry.cursor, micros, Kind::Command, entry.version, entry.command)
    }

    fn at(cursor: Option<Cursor>, micros: u64, kind: Kind, version: u64, command: Bytes) -> (Cursor, Self) {
        let cursor = cursor.unwrap_or_default();
        // A sidecar that predates app versions sends 0.
        let app_version = version.max(1);
        (cursor, Self { position: cursor.position, timestamp_micros: micros, kind, app_version, command })
    }

    pub(super) fn to_json(&self) -> serde_json::Result<String> {
        let text = (self.kind == Kind::Command).then(|| str::from_utf8(&self.command));
        let json = serde_json::to_string(&Json {
            position: self.position,
            timestamp: show_micros(self.timestamp_micros),
            kind: self.kind.to_string(),
            app_version: (self.kind != Kind::Blank).then_some(self.app_version),
            command: text.and_then(Result::ok),
            command_base64: text.and_then(Result::err).map(|_| BASE64_STANDARD.encode(&self.command)),
        })?;
        // JSON itself escapes only the first 32 characters. The others fit four digits too.
        let mut escaped = String::with_capacity(json.len());
        for character in json.chars() {
            match is_control(character) {
                true => escaped += &format!("\\u{:04x}", u32::from(character)),
                false => escaped.push(character),
            }
        }
        Ok(escaped)
    }
}

impl fmt::Display for Line {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}\t{}\t", self.position, show_micros(self.timestamp_micros))?;
        if self.kind != Kind::Command {
            // A command's line has three columns, and a command cannot hold a tab.
            return write!(out, "\t{}", self.kind);
        }
        match str::from_utf8(&self.command) {
            Ok(text) => text.chars().try_for_each(|character| write_character(out, character)),
            Err(_) => self.command.iter().try_for_each(|&byte| write_byte(out, byte)),
        }
    }
}

fn write_character(out: &mut fmt::Formatter<'_>, character: char) -> fmt::Result {
    match character {
        _ if character.is_ascii() => write_byte(out, character as u8),
        _ if is_control(character) => write!(out, "{}", character.escape_unicode()),
        _ => out.write_char(character),
    }
}

fn write_byte(out: &mut fmt::Formatter<'_>, byte: u8) -> fmt::Result {
    match byte {
        b'"' | b'\'' => out.write_char(byte.into()),
        _ => write!(out, "{}", byte.escape_ascii()),
    }
}

/// C0, DEL and C1, the separators of lines and paragraphs, and all that sets the direction of text.
fn is_control(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{2028}' | '\u{2029}')
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}')
        || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONTROLS: &str = "\t\x7f\u{9b}\u{202e}\u{2066}\u{200f}\u{2028}";

    fn line(kind: Kind, command: impl Into<Bytes>) -> Line {
        Line { position: 7, timestamp_micros: 1_500_001, kind, app_version: 2, command: command.into() }
    }

    fn text(line: Line) -> String {
        line.to_string().strip_prefix("7\t1970-01-01T00:00:01.500001Z\t").unwrap().into()
    }

    fn json(line: Line) -> String {
        let start = r#"{"position":7,"timestamp":"1970-01-01T00:00:01.500001Z","#;
        line.to_json().unwrap().strip_prefix(start).unwrap().into()
    }

    #[test]
    fn in_a_command_that_is_not_utf_8_all_but_printable_ascii_is_escaped() {
        let command = &b"say \"hi\"\\\r\n\x1b[2J\xc3\xa9\xff"[..];
        assert_eq!(text(line(Kind::Command, command)), r#"say "hi"\\\r\n\x1b[2J\xc3\xa9\xff"#);
    }

    #[test]
    fn text_is_shown_as_text_apart_from_its_control_characters() {
        assert_eq!(text(line(Kind::Command, "café 東京 🦀 \\n")), r"café 東京 🦀 \\n");
        assert_eq!(text(line(Kind::Command, CONTROLS)), r"\t\x7f\u{9b}\u{202e}\u{2066}\u{200f}\u{2028}");
    }

    #[test]
    fn json_has_no_raw_control_character_and_gives_the_command_back() {
        let json = line(Kind::Command, CONTROLS).to_json().unwrap();
        assert!(json.bytes().all(|byte| byte.is_ascii_graphic()), "{json}");
        assert_eq!(serde_json::from_str::<serde_json::Value>(&json).unwrap()["command"], CONTROLS);
    }

    #[test]
    fn each_kind_has_the_fields_that_it_needs() {
        assert_eq!(json(line(Kind::Command, "")), r#""kind":"command","appVersion":2,"command":""}"#);
        assert_eq!(
            json(line(Kind::Command, &b"\xff"[..])),
            r#""kind":"command","appVersion":2,"commandBase64":"/w=="}"#
        );
        assert_eq!(json(line(Kind::Tick, "")), r#""kind":"tick","appVersion":2}"#);
        assert_eq!(json(line(Kind::Blank, "")), r#""kind":"blank"}"#);
        assert_eq!(text(line(Kind::Migration, "")), "\tmigration");
    }
}
