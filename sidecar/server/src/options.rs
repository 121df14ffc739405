//! The flags of `frappe sidecar`, and the configuration of the member and its replica that follows from them.
//!
//! This file derives the sizes of a segment and of the tail caches from `--log-limit-bytes`. The member then fits
//! them to the volume.

use std::{net::SocketAddr, path::PathBuf};

use frappe_api::flag;

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The group's full name; on Kubernetes, NAME.NAMESPACE.
    #[arg(long, env = "FRAPPE_GROUP")]
    pub group: String,

    /// This member's name.
    #[arg(long, env = "FRAPPE_MEMBER")]
    pub member: String,

    /// The member's volume. The sidecar keeps its files in VOLUME/frappe and makes VOLUME/app for the app.
    #[arg(long)]
    pub volume: PathBuf,

    /// Identifies the claim that the volume belongs to. A volume that recorded another does not vote.
    #[arg(long, default_value = "")]
    pub volume_id: String,

    /// Where the app connects: a loopback IP:PORT, or unix:PATH.
    #[arg(long, default_value = "127.0.0.1:7070")]
    pub app_listen: String,

    /// Where other members and the operator connect.
    #[arg(long, default_value = "127.0.0.1:7071")]
    pub peer_listen: SocketAddr,

    /// The host at which others reach the peer port [default: that of --peer-listen].
    #[arg(long)]
    pub advertise_host: Option<String>,

    /// Where to serve HTTP for probes and metrics: /livez, /readyz and /metrics.
    #[arg(long)]
    pub health_listen: Option<SocketAddr>,

    /// A HOST:PORT that resolves to members, tried when some cannot be reached. May be repeated.
    #[arg(long = "seed")]
    pub seeds: Vec<String>,

    /// The HOST:PORT of the operator's Lookup service, asked when some members cannot be reached.
    #[arg(long)]
    pub lookup: Option<String>,

    /// A folder with ca.crt, tls.crt and tls.key, which are read again when they change.
    #[arg(long, required_unless_present = "no_tls", conflicts_with = "no_tls")]
    pub tls_dir: Option<PathBuf>,

    /// Serve the peer port to anyone, unencrypted.
    #[arg(long)]
    pub no_tls: bool,

    /// Ask the app for a snapshot once the log passes this size, or the last snapshot's if that is larger.
    /// On a volume with little room it is asked sooner.
    #[arg(long, default_value_t = 64 << 20, value_parser = clap::value_parser!(u64).range(flag::LOG_LIMIT_BYTES))]
    pub log_limit_bytes: u64,

    /// How long a leader may stay silent before the others elect a new one.
    #[arg(long, default_value_t = 750, value_parser = clap::value_parser!(u64).range(flag::ELECTION_TIMEOUT_MS))]
    pub election_timeout_ms: u64,

    /// How long a unary call waits for a quorum before it fails.
    #[arg(long, default_value_t = 30_000, value_parser = clap::value_parser!(u64).range(flag::REQUEST_TIMEOUT_MS))]
    pub request_timeout_ms: u64,

    /// How long the app may stop reporting, or applying the log, before its member turns unready.
    /// 0 turns off every check of the app.
    #[arg(long, default_value_t = 10_000, value_parser = parse_app_timeout)]
    pub app_timeout_ms: u64,

    /// The most that this member fetches of a snapshot in a second. In a busy group, one without a
    /// vote takes a quarter of that, or 64 MiB if that lies between.
    #[arg(long, default_value_t = 256 << 20, value_parser = clap::value_parser!(u64).range(flag::TRANSFER_RATE))]
    pub transfer_bytes_per_second: u64,

    /// How fast this member reads its history to look for damage. It goes 16 times as fast after it has
    /// found some, and while the deletion of a retired member waits for it.
    #[arg(long, default_value_t = 8 << 20, value_parser = clap::value_parser!(u64).range(1 << 10..=1 << 40))]
    pub scrub_bytes_per_second: u64,

    /// How long this member waits between two such passes over its history.
    #[arg(long, default_value_t = 3600, value_parser = clap::value_parser!(u64).range(1..=366 * 86_400))]
    pub scrub_interval_seconds: u64,

    /// The most memory that callers may make the sidecar hold. The sidecar itself needs up to 96 MiB more.
    #[arg(long, default_value_t = 160 << 20, value_parser = clap::value_parser!(u64).range(flag::CALLER_MEMORY_BYTES))]
    pub caller_memory_bytes: u64,

    /// A JSON file with the group's folder in a bucket, its credentials and the archive's settings. It is read again
    /// each second, and may be missing.
    #[arg(long, env = "FRAPPE_BACKUP_FILE")]
    pub backup_file: Option<PathBuf>,

    /// Stop when standard input closes, so as not to outlive the parent process.
    #[arg(long)]
    pub stop_with_stdin: bool,

    /// For the benchmark only: order nothing in a new branch until its RECON is chosen.
    #[arg(long, hide = true)]
    pub wait_for_recon: bool,
}

fn parse_app_timeout(text: &str) -> Result<u64, String> {
    let range = flag::APP_TIMEOUT_MS;
    let valid = text.parse::<u64>().ok().filter(|millis| *millis == 0 || range.contains(millis));
    valid.ok_or_else(|| format!("it must be 0, or from {} to {}", range.start(), range.end()))
}

impl Options {
    /// The log is clipped a segment at a time, so several must fit in its limit.
    fn segment_bytes(&self) -> u64 {
        (self.log_limit_bytes / 4).min(16 << 20)
    }

    pub(crate) fn member_config(&self, volume_bytes: u64) -> frappe_member::Config {
        frappe_member::Config {
            replica: self.replica_config(),
            log_limit_bytes: self.log_limit_bytes,
            app_timeout: self.app_timeout_ms * 1000,
            scrub_bytes_per_second: self.scrub_bytes_per_second,
            scrub_interval: self.scrub_interval_seconds * 1_000_000,
            ..frappe_member::Config::default()
        }
        .fitted_to(volume_bytes)
    }

    fn replica_config(&self) -> frappe_core::Config {
        let defaults = frappe_core::Config::default();
        let segment_bytes = self.segment_bytes() as usize;
        frappe_core::Config {
            election_timeout: self.election_timeout_ms * 1000,
            transfer_bytes_per_second: self.transfer_bytes_per_second,
            wait_for_recon: self.wait_for_recon,
            segment_bytes,
            recent_bytes: defaults.recent_bytes.min(segment_bytes),
            ..defaults
        }
    }
}
