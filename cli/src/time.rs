//! Times as people and tools write them, and as this program prints them.

use jiff::{
    Timestamp,
    civil::DateTime,
    fmt::{rfc2822, temporal::Pieces},
    tz::Offset,
};

const ADVICE: &str = "write it like 2026-03-01T09:30:00Z, 2026-03-01 11:30:00+02:00 or @1772357400";

/// What `date` prints in the C locale and in `en_US`, and what `git log` prints, each without its zone.
const SPELLED_OUT: [&str; 2] = ["%a %b %d %H:%M:%S %Y", "%a %b %d %I:%M:%S %p %Y"];

/// A time with no zone is in UTC. Whatever could mean two different instants is refused.
pub fn parse(text: &str) -> Result<Timestamp, String> {
    let words: Vec<&str> = text.split_whitespace().collect();
    let time = match words[..] {
        [word] if word.starts_with('@') => unix(&word[1..]),
        _ => iso(&words).or_else(|| spelled_out(&words)).or_else(|| email(&words)),
    };
    match time {
        Some(time) if time >= Timestamp::UNIX_EPOCH => Ok(time),
        Some(_) => Err("it is before 1970".into()),
        None => Err(format!("it needs a date, a time of day, and a zone that is UTC or a number; {ADVICE}")),
    }
}

/// Commands are stamped in microseconds. With fewer digits, a printed time would be before its command.
pub fn show(time: Timestamp) -> String {
    format!("{time:.6}")
}

/// For a time that comes from a file or a member, and so may be out of range.
pub fn show_micros(since_1970: u64) -> String {
    let time = i64::try_from(since_1970).ok().and_then(|micros| Timestamp::from_microsecond(micros).ok());
    show(time.unwrap_or(Timestamp::MAX))
}

fn unix(seconds: &str) -> Option<Timestamp> {
    let is_number = seconds.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    Timestamp::from_duration(format!("PT{seconds}S").parse().ok().filter(|_| is_number)?).ok()
}

fn is_utc(word: &str) -> bool {
    ["Z", "UTC", "GMT"].iter().any(|name| word.eq_ignore_ascii_case(name))
}

fn is_offset(word: &str) -> bool {
    word.starts_with(['+', '-'])
}

fn is_zone_name(word: &str) -> bool {
    word.len() >= 3 && word.chars().all(|letter| letter.is_ascii_uppercase())
}

/// ISO 8601, also with a space before the time or the zone. Go adds the zone's name after its offset.
fn iso(words: &[&str]) -> Option<Timestamp> {
    let (time, zone) = match words {
        [time @ .., offset, name] if is_offset(offset) && is_zone_name(name) => (time, *offset),
        [time @ .., offset] if is_offset(offset) => (time, *offset),
        [time @ .., name] if is_utc(name) => (time, "Z"),
        time => (time, ""),
    };
    let text = time.join("T") + zone;
    let pieces = Pieces::parse(&text).ok()?;
    let offset = match (pieces.to_numeric_offset(), pieces.time_zone_annotation()) {
        (Some(offset), _) => offset,
        (None, None) => Offset::UTC,
        (None, Some(_)) => return None,
    };
    offset.to_timestamp(pieces.date().to_datetime(pieces.time()?)).ok()
}

fn spelled_out(words: &[&str]) -> Option<Timestamp> {
    let (zones, rest): (Vec<&str>, Vec<&str>) =
        words.iter().partition(|word| is_utc(word) || is_offset(word));
    let time = SPELLED_OUT.iter().find_map(|format| DateTime::strptime(format, rest.join(" ")).ok())?;
    iso(&[&[time.to_string().as_str()], &zones[..]].concat())
}

/// RFC 2822, as from `date -R` or in HTTP. Its parser would take a zone that it does not know for UTC.
fn email(words: &[&str]) -> Option<Timestamp> {
    words.last().filter(|zone| is_utc(zone) || is_offset(zone))?;
    rfc2822::DateTimeParser::new().parse_timestamp(words.join(" ")).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_write_an_instant_gives_that_instant() {
        for text in [
            "2026-12-25T08:57:12.169764Z",
            "2026-12-25T10:57:12.169764+02:00",
            "2026-12-25T03:27:12.169764-05:30",
            "2026-12-25T10:57:12,169764000+02:00",
            "2026-12-25 10:57:12.169764+02",
            "2026-12-25 10:57:12.169764 +0200",
            "2026-12-25 10:57:12.169764 +0200 EET",
            "2026-12-25T10:57:12.169764+02:00[Europe/Helsinki]",
            "2026-12-25 08:57:12.169764 UTC",
            "2026-12-25 08:57:12.169764",
            " 2026-12-25t08:57:12.169764z\n",
            "@1798189032.169764",
        ] {
            assert_eq!(parse(text).map(show).as_deref(), Ok("2026-12-25T08:57:12.169764Z"), "{text}");
        }
        for text in [
            "2026-12-05T08:57:00",
            "2026-12-05 08:57",
            "20261205T085700Z",
            "Sat Dec  5 08:57:00 UTC 2026",
            "Sat Dec  5 08:57:00 AM UTC 2026",
            "Sat Dec 5 10:57:00 2026 +0200",
            "Sat, 05 Dec 2026 10:57:00 +0200",
            "Sat, 05 Dec 2026 08:57:00 GMT",
            "@1796461020",
        ] {
            assert_eq!(parse(text).map(show).as_deref(), Ok("2026-12-05T08:57:00.000000Z"), "{text}");
        }
    }

    #[test]
    fn what_is_ambiguous_or_no_time_is_refused() {
        for text in [
            "",
            "@",
            "@1H2",
            "@1798189032169",
            "1798189032",
            "2026-12-25",
            "08:57:12Z",
            "yesterday",
            "2026-02-30T08:57:12Z",
            "2026-12-25T10:57:12.1+ab:cd",
            "2026-12-25T10:57:12Zjunk",
            "2026-12-25T10:57:12+02:00 UTC",
            "2026-12-25 10:57:12 +0200 PM",
            "2026-12-25 10:57:12 CST",
            "2026-12-25T10:57:12[Europe/Helsinki]",
            "Fri Dec 25 10:57:12 CST 2026",
            "Fri, 25 Dec 2026 10:57:12 CEST",
            "1969-12-31T23:59:59Z",
        ] {
            assert!(parse(text).is_err(), "{text}: {:?}", parse(text));
        }
    }

    #[test]
    fn a_printed_time_reads_back_to_the_microsecond() {
        assert_eq!(
            parse(&show_micros(1_798_189_032_169_764)).unwrap().as_microsecond(),
            1_798_189_032_169_764
        );
        assert!(show_micros(u64::MAX).starts_with("9999-"));
    }
}
