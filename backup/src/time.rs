//! The log's timestamps, which are microseconds since 1970, as dates.

use jiff::Timestamp;

pub fn from_micros(micros: u64) -> Timestamp {
    let micros = i64::try_from(micros).ok();
    micros.and_then(|micros| Timestamp::from_microsecond(micros).ok()).unwrap_or(Timestamp::MAX)
}

/// A time before 1970 counts as 1970.
pub fn to_micros(time: Timestamp) -> u64 {
    time.as_microsecond().try_into().unwrap_or(0)
}
