//! The `frappe` command.

use std::io::IsTerminal;

use clap::{Parser, Subcommand};
use tracing_subscriber::EnvFilter;

#[derive(Parser)]
#[command(name = "frappe", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run one member's sidecar
    Sidecar(frappe_server::Options),
    /// Run the Kubernetes operator
    Operator(frappe_kubernetes::Options),
    /// Run the example app, a key-value store that speaks the Redis protocol
    ExampleKv(frappe_kv::Options),
}

fn main() -> anyhow::Result<()> {
    let cli = Cli::parse();
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("info"));
    let colour = std::io::stderr().is_terminal();
    tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_ansi(colour).init();
    match cli.command {
        Command::Sidecar(options) => frappe_server::run(options),
        Command::Operator(options) => frappe_kubernetes::run(options),
        Command::ExampleKv(options) => frappe_kv::run(options),
    }
}
