//! The `frappe` command. Results go to standard output; progress, logs and errors to standard error.

mod backup;
mod bucket;
mod chain;
mod change;
mod check;
mod completions;
mod confirm;
mod demo;
mod dev;
mod epoch;
mod file;
mod log;
mod maintenance;
mod overview;
mod progress;
mod propose;
mod request;
mod restore;
mod salvage;
mod sqlite;
mod status;
mod table;
mod target;
mod terminal;
mod time;

use std::{
    io::{self, IsTerminal, Write},
    process::ExitCode,
    time::{Duration, SystemTime},
};

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum};
use console::style;
use frappe_kubernetes::start_hook;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::{
    EnvFilter,
    fmt::{format::Writer, time::FormatTime},
};

/// Frappe makes an app that applies commands in order replicated and elastic.
#[derive(Parser)]
#[command(name = "frappe", version, after_help = "New here? Try `frappe demo`.")]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// text or json
    #[arg(long, global = true, env = "FRAPPE_LOG_FORMAT", default_value = "text", value_name = "FORMAT")]
    #[arg(
        help_heading = "Logs (RUST_LOG sets the level)",
        hide_possible_values = true,
        hide_env_values = true,
        next_line_help = true
    )]
    log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
enum Command {
    /// Watch a local group change and lose its leader, under load
    Demo,
    /// Run a local group until Ctrl-C
    Dev(dev::Options),
    /// Show the status of a group
    Status(status::Options),
    /// Change how many members a group has
    Scale(change::Scale),
    /// Replace members with new ones, in one step
    Replace(change::Replace),
    /// Make a member the leader, and keep it so
    MoveLeader(change::MoveLeader),
    /// Restart the members of a group on Kubernetes, one at a time
    Restart(change::Restart),
    /// Print the commands of a group, a backup or an archive
    Log(log::Options),
    /// Commit one command to a group's log
    Propose(propose::Options),
    /// Replay a log into fresh processes of an app, and find where they differ or crash
    Check(check::Options),
    /// Have every member save a snapshot and clip its log
    Snapshot(maintenance::snapshot::Options),
    /// Take one command out of the history, such as one that crashes the app
    Skip(maintenance::skip::Options),
    /// Give every member one member's state, when their states have split
    Repair(maintenance::repair::Options),
    /// Write a backup of a group to a file or a bucket, or list or check backups
    Backup(backup::Options),
    /// Replace all that a group holds with a backup, or with a point in an archive
    Restore(restore::Options),
    /// Start again from a survivor, when the quorum is gone for good
    Recover(epoch::Recover),
    /// Import, export and open replicated SQLite databases, or serve them
    Sqlite(sqlite::Options),
    /// Run the Kubernetes operator
    Operator(Box<frappe_kubernetes::Options>),
    /// Run one member's sidecar
    Sidecar(Box<frappe_server::Options>),
    /// Run the example app, a store that speaks the Redis protocol
    ExampleKv(frappe_kv::Options),
    /// Print a script that completes these commands in your shell
    Completions(completions::Options),
}

fn main() -> ExitCode {
    if start_hook::is_invoked() {
        start_hook::run();
        return ExitCode::SUCCESS;
    }
    if completions::is_invoked_as(completions::PLUGIN_COMPLETER) {
        return completions::for_kubectl().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    let name = if completions::is_invoked_as(completions::PLUGIN) { "kubectl frappe" } else { "frappe" };
    let cli = Cli::from_arg_matches(
        &Cli::command().bin_name(name).get_matches_from(target::command_first(std::env::args_os().collect())),
    );
    let cli = cli.unwrap_or_else(|error| error.exit());
    start_logging(&cli);
    match run(cli.command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<ReaderGone>() => ExitCode::SUCCESS,
        Err(error) => {
            let code = match &error {
                error if error.is::<status::OnlyWarnings>() => status::WARNING_EXIT_CODE,
                error if error.is::<backup::LacksLog>() => status::WARNING_EXIT_CODE,
                error if error.is::<check::FaultFound>() => check::FAULT_EXIT_CODE,
                _ => 1,
            };
            match cli.log_format {
                LogFormat::Text => {
                    remark(&format!("{} {}\n", style("error:").for_stderr().red().bold(), explain(&error)))
                }
                LogFormat::Json => tracing::error!("{error:#}"),
            }
            ExitCode::from(code)
        }
    }
}

/// The error and its causes, each once. A message that gives advice, after a semicolon, ends its line.
fn explain(error: &anyhow::Error) -> String {
    let mut text = error.to_string();
    let mut last = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !last.ends_with(&cause) {
            text += if last.contains("; ") { "\n  cause: " } else { ": " };
            text += &cause;
        }
        last = cause;
    }
    text
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Demo => block_on(demo::run()),
        Command::Dev(options) => block_on(dev::run(options)),
        Command::Status(options) => block_on(status::run(options)),
        Command::Scale(options) => block_on(change::scale(options)),
        Command::Replace(options) => block_on(change::replace(options)),
        Command::MoveLeader(options) => block_on(change::move_leader(options)),
        Command::Restart(options) => block_on(change::restart(options)),
        Command::Log(options) => block_on(log::run(options)),
        Command::Propose(options) => block_on(propose::run(options)),
        Command::Check(options) => block_on(check::run(options)),
        Command::Snapshot(options) => block_on(maintenance::snapshot::run(options)),
        Command::Skip(options) => block_on(maintenance::skip::run(options)),
        Command::Repair(options) => block_on(maintenance::repair::run(options)),
        Command::Backup(options) => block_on(backup::run(options)),
        Command::Restore(options) => block_on(restore::run(options)),
        Command::Recover(options) => block_on(epoch::recover(options)),
        Command::Sqlite(options) => sqlite::run(options),
        Command::Operator(options) => frappe_kubernetes::run(*options),
        Command::Sidecar(options) => frappe_server::run(*options),
        Command::ExampleKv(options) => frappe_kv::run(options),
        Command::Completions(options) => completions::run(options),
    }
}

fn block_on(task: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(task);
    // A thread may be stuck on a pipe whose other end neither moves nor closes.
    runtime.shutdown_timeout(Duration::from_secs(1));
    outcome
}

fn start_logging(cli: &Cli) {
    let level = match cli.command {
        Command::Operator(_) | Command::Sidecar(_) | Command::ExampleKv(_) | Command::Dev(_) => "info",
        Command::Sqlite(ref options) if options.is_server() => "info",
        // The others draw on the terminal.
        _ => "error",
    };
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(level));
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(terminal::stderr)
        .log_internal_errors(false);
    let colour = io::stderr().is_terminal() && console::colors_enabled_stderr();
    match cli.log_format {
        LogFormat::Json => logs.json().init(),
        LogFormat::Text if matches!(cli.command, Command::Dev(_)) => {
            logs.with_ansi(colour).with_target(false).with_timer(TimeOfDay).init()
        }
        LogFormat::Text => logs.with_ansi(colour).init(),
    }
}

/// For logs that someone watches as they come: a whole timestamp takes a third of the line.
struct TimeOfDay;

impl FormatTime for TimeOfDay {
    fn format_time(&self, writer: &mut Writer<'_>) -> std::fmt::Result {
        let now = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        writer.write_str(now.rsplit('T').next().unwrap_or_default())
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

/// Prints what a command is about to do. It goes on if nobody reads that, or it would succeed with nothing done.
fn announce(text: &str) -> Result<()> {
    print(text).or_else(|error| if error.is::<ReaderGone>() { Ok(()) } else { Err(error) })
}

/// Unlike `eprint!`, this does not panic if standard error is closed or full.
fn remark(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
}

/// Completes on SIGINT or SIGTERM. They are caught from this call on, not from the first poll.
fn interruption() -> Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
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

    #[test]
    fn an_error_gives_each_cause_once_and_keeps_its_advice_apart() {
        let error =
            anyhow::anyhow!("no file").context("cannot read: no file").context("no cluster; pass a flag");
        assert_eq!(
            super::explain(&error.context("status")),
            "status: no cluster; pass a flag\n  cause: cannot read: no file"
        );
    }
}
