//! The `frappe` command. Results go to standard output; progress, logs and errors to standard error.

mod change;
mod demo;
mod dev;
mod log;
mod status;
mod target;

use std::{
    io::{self, IsTerminal, Write},
    process::ExitCode,
};

use anyhow::Result;
use clap::{Parser, Subcommand, ValueEnum};
use console::style;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

/// Frappe turns an app that applies commands in order into a replicated, elastic service.
#[derive(Parser)]
#[command(name = "frappe", version, after_help = "New here? Try `frappe demo`.")]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// How logs are written to standard error. RUST_LOG sets their level.
    #[arg(long, global = true, env = "FRAPPE_LOG_FORMAT", default_value = "text", display_order = 100)]
    log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
enum Command {
    /// Watch a local group grow, shrink, replace everyone and lose its leader, under load
    Demo,
    /// Run a local group until Ctrl-C
    Dev(dev::Options),
    /// Show how a group stands
    Status(status::Options),
    /// Change how many members a group has
    Scale(change::Scale),
    /// Replace members with new ones, in one step
    Replace(change::Replace),
    /// Make a member the leader, and keep it so
    MoveLeader(change::MoveLeader),
    /// Print a group's commands
    Log(log::Options),
    /// Run the Kubernetes operator
    Operator(Box<frappe_kubernetes::Options>),
    /// Run one member's sidecar
    Sidecar(Box<frappe_server::Options>),
    /// Run the example app, a key-value store that speaks the Redis protocol
    ExampleKv(frappe_kv::Options),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    start_logging(&cli);
    match run(cli.command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<ReaderGone>() => ExitCode::SUCCESS,
        Err(error) => {
            match cli.log_format {
                LogFormat::Text => eprintln!("{} {error:#}", style("error:").for_stderr().red().bold()),
                LogFormat::Json => tracing::error!("{error:#}"),
            }
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Demo => block_on(demo::run()),
        Command::Dev(options) => block_on(dev::run(options)),
        Command::Status(options) => block_on(status::run(options)),
        Command::Scale(options) => block_on(change::scale(options)),
        Command::Replace(options) => block_on(change::replace(options)),
        Command::MoveLeader(options) => block_on(change::move_leader(options)),
        Command::Log(options) => block_on(log::run(options)),
        Command::Operator(options) => frappe_kubernetes::run(*options),
        Command::Sidecar(options) => frappe_server::run(*options),
        Command::ExampleKv(options) => frappe_kv::run(options),
    }
}

fn block_on(task: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(task)
}

fn start_logging(cli: &Cli) {
    let level = match cli.command {
        Command::Operator(_) | Command::Sidecar(_) | Command::ExampleKv(_) | Command::Dev(_) => "info",
        // The others draw on the terminal.
        _ => "error",
    };
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(level));
    let logs =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr).log_internal_errors(false);
    let colour = io::stderr().is_terminal() && console::colors_enabled_stderr();
    match cli.log_format {
        LogFormat::Json => logs.json().init(),
        LogFormat::Text => logs.with_ansi(colour).with_target(!matches!(cli.command, Command::Dev(_))).init(),
    }
}

/// Standard output was closed, as by `| head`. That is no failure.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
struct ReaderGone;

/// Unlike `print!`, this does not panic when the reader has gone.
fn print(text: &str) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ReaderGone.into()),
        outcome => Ok(outcome?),
    }
}

/// Completes on SIGINT or SIGTERM. They are caught from this call on, not from the first poll.
fn interruption() -> Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
    })
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn no_two_flags_or_groups_collide() {
        super::Cli::command().debug_assert();
    }
}
