//! `frappe sqlite shell`: this machine's `sqlite3` with the library, in a folder whose socket leads to a member.

use std::{
    ffi::OsString,
    fs::{self, Permissions},
    io,
    os::unix::fs::PermissionsExt,
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use frappe_sqlite::{Folder, client::Client};
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::{
    io::copy_bidirectional,
    net::UnixListener,
    process::Command,
    signal::unix::{SignalKind, signal},
};

use super::{Source, connect::connect, database_name};
use crate::remark;

#[derive(clap::Args)]
pub struct Options {
    /// The database's path below FRAPPE_SQLITE_DIR
    #[arg(value_parser = database_name)]
    name: String,
    #[command(flatten)]
    source: Source,
    /// More arguments for sqlite3, such as SQL to run
    #[arg(last = true, value_name = "SQLITE3-ARG")]
    arguments: Vec<OsString>,
}

/// If `.open` fails, sqlite3 goes on with a database in memory, where writes would be lost. This statement fails in
/// that case, through a JSON path that is not valid, and otherwise prints nothing. The pragmas let it pass a damaged
/// schema, which the user may have come to fix.
const CHECK_OPEN: &str = "PRAGMA writable_schema = ON; \
    SELECT json_extract('{}', file || 'the database is not open') FROM pragma_database_list \
    WHERE name = 'main' AND file = ''; \
    PRAGMA writable_schema = RESET";

/// sqlite3 takes each of its flags with one dash or two.
fn has_flag(arguments: &[OsString], name: &str) -> bool {
    arguments.iter().any(|argument| *argument == *format!("-{name}") || *argument == *format!("--{name}"))
}

/// As an argument of one of the shell's own commands.
fn quoted(path: &Path) -> String {
    format!("\"{}\"", path.to_string_lossy().replace('\\', "\\\\").replace('"', "\\\""))
}

/// Lets the folders be removed again, which the placeholders' modes forbid.
fn make_writable(folder: &Path) {
    let _ = fs::set_permissions(folder, Permissions::from_mode(0o700));
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .for_each(|entry| make_writable(&entry.path()));
}

pub async fn run(options: Options) -> Result<()> {
    // Only this user can enter it, and so reach the socket.
    let scratch = tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir()?;
    let outcome = run_in(&scratch.path().join("sqlite"), options).await;
    make_writable(scratch.path());
    outcome
}

async fn run_in(dir: &Path, Options { name, source, arguments }: Options) -> Result<()> {
    let (target, member) = source.find().await?;
    if Client::new(connect(&target, &member).await?).open(&name).await?.size == 0 {
        remark(&format!("There is no database {name} yet. The first write makes it.\n"));
    }
    // With the placeholder, a shell that cannot load the library fails instead of making a plain file.
    Folder::prepare(dir.into())?.add_placeholder(&name);
    let listener = UnixListener::from_std(frappe_sqlite::listen(dir)?)?;
    // Ctrl-C is for the shell, which interrupts its statement.
    let _caught = signal(SignalKind::interrupt())?;
    let load = format!(".load {}", quoted(&frappe_sqlite::library_path(dir)));
    // sqlite3 applies that flag only to the database on its command line.
    let mode = if has_flag(&arguments, "readonly") { "--readonly " } else { "" };
    let open = format!(".open {mode}{}", quoted(&dir.join(&name)));
    let bail = if has_flag(&arguments, "bail") { ".bail on" } else { ".bail off" };
    let mut shell = Command::new("sqlite3");
    for command in [".bail on", &load, &open, ".timeout 5000", CHECK_OPEN, bail] {
        shell.args(["-cmd", command]);
    }
    shell.arg(":memory:").args(arguments);
    shell.env(&*frappe_sqlite::SHELL_VARIABLE.to_string_lossy(), "1");
    let mut shell = match shell.env("FRAPPE_SQLITE_DIR", dir).kill_on_drop(true).spawn() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            bail!("this needs the program sqlite3; install it")
        }
        shell => shell.context("cannot run sqlite3")?,
    };
    let relay = async |mut local| {
        let mut remote = connect(&target, &member).await?;
        // The library notices a broken connection, and makes another.
        let _ = copy_bidirectional(&mut local, &mut remote).await;
        anyhow::Ok(())
    };
    let (mut relays, mut last_error) = (FuturesUnordered::new(), String::new());
    loop {
        tokio::select! {
            accepted = listener.accept() => relays.push(relay(accepted?.0)),
            Some(relayed) = relays.next() => {
                let error = relayed.err().map(|error| format!("{error:#}\n")).unwrap_or_default();
                if error != last_error {
                    remark(&error);
                }
                last_error = error;
            }
            status = shell.wait() => {
                ensure!(status?.success(), "sqlite3 has failed");
                return Ok(());
            }
        }
    }
}
