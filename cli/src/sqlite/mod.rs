//! `frappe sqlite`: the server, and the commands around it. This file has their flags.

mod connect;
mod member;
mod shell;
mod transfer;

use std::{ffi::OsString, path::PathBuf};

use anyhow::{Context, Result};
use frappe_sqlite::client::Link;
use frappe_status::MemberStatus;

use crate::{
    block_on,
    target::{self, Target},
};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Options {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten, next_help_heading = "The server, which runs if no command is given")]
    server: frappe_sqlite::Options,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List a group's databases
    List(Source),
    /// Copy an ordinary SQLite file into a group
    Import(transfer::Import),
    /// Copy a database out of a group, into an ordinary SQLite file
    Export(transfer::Export),
    /// Remove a database from a group
    Remove(transfer::Remove),
    /// Open a group's database in this machine's sqlite3
    Shell(shell::Options),
    /// Write libfrappe_sqlite.so to a file
    Library { file: PathBuf },
    /// Run a program on a member of a local group, with the library preloaded
    Run {
        #[command(flatten)]
        dir: Dir,
        /// The program and its arguments
        #[arg(last = true, required = true)]
        app: Vec<OsString>,
    },
    /// Succeed if this member's server has caught up
    Ready(Dir),
    /// Connect standard input and output to this member's server
    #[command(hide = true)]
    Bridge(Dir),
}

#[derive(clap::Args)]
struct Dir {
    /// The member's folder of databases
    #[arg(long, env = "FRAPPE_SQLITE_DIR", value_name = "DIR")]
    sqlite_dir: PathBuf,
}

/// The server that a command talks to.
#[derive(clap::Args)]
struct Source {
    /// The member to go through [default: a ready one]
    #[arg(long, value_name = "NAME")]
    member: Option<String>,
    #[command(flatten)]
    target: target::Options,
}

impl Source {
    async fn find(&self) -> Result<(Target, MemberStatus)> {
        let target = Target::open(&self.target).await?;
        let status = target.running().await?;
        let member = match &self.member {
            Some(name) => target::member(&status, name)?,
            // The server runs even if the app does not, as when it cannot start without its database.
            None => (status.members.iter())
                .min_by_key(|member| (!member.ready, member.leaving, member.lag.unwrap_or(u64::MAX)))
                .context("the group has no members")?,
        };
        Ok((target, member.clone()))
    }

    async fn connect(&self) -> Result<Box<dyn Link>> {
        let (target, member) = self.find().await?;
        connect::connect(&target, &member).await
    }
}

fn database_name(text: &str) -> Result<String, &'static str> {
    frappe_sqlite::check_name(text).map(|()| text.into())
}

impl Options {
    pub fn is_server(&self) -> bool {
        self.command.is_none()
    }
}

pub fn run(Options { command, server }: Options) -> Result<()> {
    match command {
        None => frappe_sqlite::run(server),
        Some(Command::List(source)) => block_on(transfer::list(source)),
        Some(Command::Import(options)) => block_on(transfer::import(options)),
        Some(Command::Export(options)) => block_on(transfer::export(options)),
        Some(Command::Remove(options)) => block_on(transfer::remove(options)),
        Some(Command::Shell(options)) => block_on(shell::run(options)),
        Some(Command::Library { file }) => frappe_sqlite::write_library(&file),
        Some(Command::Run { dir, app }) => member::run(&dir.sqlite_dir, &app),
        Some(Command::Ready(dir)) => member::connect(&dir.sqlite_dir).map(drop),
        Some(Command::Bridge(dir)) => member::bridge(&dir.sqlite_dir),
    }
}
