//! The commands that run on a member, beside its server.

use std::{
    env,
    ffi::OsString,
    fs::File,
    io::{self, Read, Write},
    net::Shutdown,
    os::{
        fd::AsFd,
        unix::{net::UnixStream, process::CommandExt},
    },
    path::{self, Path},
    process::Command,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use crate::remark;

const POLL: Duration = Duration::from_millis(20);
const QUIET_WAIT: Duration = Duration::from_secs(10);

pub fn connect(dir: &Path) -> Result<UnixStream> {
    frappe_sqlite::connect(dir).with_context(|| {
        format!("`frappe sqlite` is not serving {}; it may still be catching up", dir.display())
    })
}

pub fn bridge(dir: &Path) -> Result<()> {
    let from_server = connect(dir)?;
    let to_server = from_server.try_clone()?;
    thread::spawn(move || {
        let _ = relay(io::stdin(), &to_server);
        to_server.shutdown(Shutdown::Write)
    });
    // The usual handle would hold output back until a line ends.
    let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    Ok(relay(from_server, output)?)
}

/// `io::copy` would splice, which locks a pipe while it waits for the socket. The pipe's reader could then
/// not take the reply that is already in it.
fn relay(mut from: impl Read, mut to: impl Write) -> io::Result<()> {
    let mut buffer = vec![0; 256 << 10];
    loop {
        match from.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(length) => to.write_all(&buffer[..length])?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

/// Waits for the server, and then becomes the app.
pub fn run(dir: &Path, app: &[OsString]) -> Result<()> {
    let (program, arguments) = app.split_first().context("give the program after `--`")?;
    let (dir, mut tell_at) = (path::absolute(dir)?, Some(Instant::now() + QUIET_WAIT));
    ensure!(
        dir.is_dir(),
        "there is no folder {}; set FRAPPE_SQLITE_DIR to a member's, which is DIR/members/NAME/sqlite",
        dir.display()
    );
    while let Err(error) = connect(&dir) {
        if tell_at.take_if(|at| Instant::now() >= *at).is_some() {
            remark(&format!("waiting: {error}\n"));
        }
        thread::sleep(POLL);
    }
    let library = frappe_sqlite::library_path(&dir);
    let mut command = Command::new(program);
    command.args(arguments).env("FRAPPE_SQLITE_DIR", &dir).env("FRAPPE_SQLITE_LIBRARY", &library);
    let mut prepend = |variable, first: &Path| {
        let mut value = first.as_os_str().to_owned();
        value.extend(
            env::var_os(variable)
                .filter(|rest| !rest.is_empty())
                .iter()
                .flat_map(|rest| [":".as_ref(), &**rest]),
        );
        command.env(variable, value);
    };
    // LD_PRELOAD has no way to quote a space.
    match library.parent().zip(library.file_name()).filter(|_| library.to_string_lossy().contains(' ')) {
        Some((folder, name)) => {
            prepend("LD_LIBRARY_PATH", folder);
            prepend("LD_PRELOAD", name.as_ref());
        }
        None => prepend("LD_PRELOAD", &library),
    }
    heed_permissions();
    Err(command.exec()).with_context(|| format!("cannot run {}", program.display()))
}

/// Root could otherwise make plain files in the folder, whatever its mode. Others lack the right to do this, and the need.
fn heed_permissions() {
    #[cfg(target_os = "linux")]
    {
        use rustix::thread::{
            CapabilitySet, capabilities, remove_capability_from_bounding_set, set_capabilities,
        };
        let _ = remove_capability_from_bounding_set(CapabilitySet::DAC_OVERRIDE);
        if let Ok(mut sets) = capabilities(None) {
            sets.inheritable.remove(CapabilitySet::DAC_OVERRIDE);
            let _ = set_capabilities(None, sets);
        }
    }
}
