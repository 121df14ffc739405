//! The flags of `frappe dev` for the continuous archive.

use std::time::Duration;

use anyhow::Result;
use frappe_backup::{Policy, Settings, Url};
use frappe_local::Archive;

#[derive(clap::Args)]
#[command(next_help_heading = "The archive, for this run only")]
#[group(skip)]
pub struct Options {
    /// Archive the log to this folder: s3://, gs://, az:// or file://. Credentials come from the environment.
    // The parser of the flags would quote a URL that it refuses, with any secret in it.
    #[arg(long, value_name = "URL")]
    archive: Option<String>,
    /// How soon a committed command is in the archive [default: 10s]
    #[arg(long, value_name = "DURATION", requires = "archive", value_parser = humantime::parse_duration)]
    archive_interval: Option<Duration>,
    /// How often a snapshot is uploaded [default: 1d]
    #[arg(long, value_name = "DURATION", requires = "archive", value_parser = humantime::parse_duration)]
    archive_snapshot_every: Option<Duration>,
    /// How far back the window reaches at least [default: 7d, or 300,000 intervals if that is less]
    #[arg(long, value_name = "DURATION", requires = "archive", value_parser = humantime::parse_duration)]
    archive_keep_for: Option<Duration>,
    /// How many snapshots are kept however old they are [default: 2]
    #[arg(long, value_name = "N", requires = "archive")]
    archive_keep: Option<usize>,
    /// The most log that a member keeps for a bucket that is down [default: 1Gi]
    #[arg(long, value_name = "SIZE", requires = "archive", value_parser = size)]
    archive_max_log: Option<u64>,
}

impl Options {
    pub fn resolve(self) -> Result<Option<Archive>> {
        let Some(url) = self.archive else { return Ok(None) };
        let url = Url { is_folder: true, ..url.parse()? };
        let usual = Policy::default();
        let interval = self.archive_interval.unwrap_or(usual.interval);
        let policy = Policy {
            interval,
            snapshot_every: self.archive_snapshot_every.unwrap_or(usual.snapshot_every),
            keep_for: self.archive_keep_for.unwrap_or(Policy::usual_keep_for(interval)),
            keep: self.archive_keep.unwrap_or(usual.keep),
            max_log_bytes: self.archive_max_log.unwrap_or(usual.max_log_bytes),
        };
        Ok(Some(Archive { settings: Settings::from_environment(&url)?, url, policy }))
    }
}

/// A whole number of bytes, with a suffix as Kubernetes writes it.
fn size(text: &str) -> Result<u64, &'static str> {
    let (digits, suffix) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = [(1000_u64, ["", "k", "M", "G", "T"]), (1024, ["", "Ki", "Mi", "Gi", "Ti"])]
        .into_iter()
        .find_map(|(base, suffixes)| {
            (0..).zip(suffixes).find(|&(_, known)| known == suffix).map(|(power, _)| base.pow(power))
        });
    let bytes = digits.parse::<u64>().ok().zip(unit).and_then(|(number, unit)| number.checked_mul(unit));
    bytes.ok_or("give a whole number of bytes, or a size such as 512Mi or 1Gi")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_a_whole_number_with_a_suffix_of_kubernetes() {
        assert_eq!(["0", "65536", "2k", "64Ki", "1Gi"].map(size), [0, 65_536, 2000, 65_536, 1 << 30].map(Ok));
        for text in ["", "Gi", "1.5Gi", "-1", "1GB", "1m", "99999999Ti"] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
