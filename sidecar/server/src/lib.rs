//! The sidecar: drives the replica and its store, and serves gRPC.

mod options;

pub use options::Options;

/// Runs the sidecar on a runtime of its own until SIGTERM or SIGINT.
pub fn run(options: Options) -> anyhow::Result<()> {
    anyhow::bail!("the sidecar of {} is not built yet", options.member)
}
