//! A child process with a folder of its own. Both are gone when this is dropped.
//!
//! As under `frappe dev`, it runs in a process group whose first process is a shell that waits on a pipe from
//! us. However we end, even by `kill -9`, the pipe closes and the shell kills the group.

use std::{
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom},
    net::{Ipv4Addr, SocketAddr, TcpListener},
    os::unix::process::{CommandExt, ExitStatusExt},
    path::Path,
    process::{self, Stdio},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;
use tokio::process::{Child, Command};

const GUARD: &str = "trap '' HUP INT TERM; read -r _; kill -s KILL 0";

/// Enough of the output to reach back past a long stack trace, and how much of that is shown.
const TAIL_BYTES: u64 = 64 << 10;
const TAIL_LINES: usize = 20;
const LINE_CHARS: usize = 1000;

/// Who the process is told that it is.
pub struct Identity<'a> {
    pub group: &'a str,
    pub member: &'a str,
    pub endpoint: SocketAddr,
}

pub struct Process {
    child: Child,
    _guard: Guard,
    folder: TempDir,
}

struct Guard(process::Child);

impl Drop for Guard {
    fn drop(&mut self) {
        // The kernel cannot reuse the group's id before the guard is reaped. These fail only if it has been.
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        let _ = self.0.wait();
    }
}

impl Process {
    pub fn start(command: &[String], identity: &Identity, scratch: &Path) -> io::Result<Self> {
        let (program, args) = command.split_first().ok_or(io::ErrorKind::InvalidInput)?;
        let folder = TempDir::with_prefix_in("process-", scratch)?;
        let (data, temporary) = (folder.path().join("app"), folder.path().join("tmp"));
        fs::create_dir(&data)?;
        fs::create_dir(&temporary)?;
        let log = File::options().create(true).append(true).open(folder.path().join("app.log"))?;
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let guard = process::Command::new("/bin/sh")
            .args(["-c", GUARD])
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .map(Guard)?;
        let child = Command::new(program)
            .args(args)
            .env("PORT", port.to_string())
            .env("KV_LISTEN_HOST", "127.0.0.1")
            .env("FRAPPE_ENDPOINT", identity.endpoint.to_string())
            .env("FRAPPE_GROUP", identity.group)
            .env("FRAPPE_MEMBER", identity.member)
            .env("FRAPPE_DATA_DIR", data)
            .env("PYTHONUNBUFFERED", "1")
            // A process that is killed cannot remove its temporary files, such as what `go run` has built.
            .env("TMPDIR", temporary)
            .process_group(Pid::from_child(&guard.0).as_raw_nonzero().get())
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn()?;
        Ok(Self { child, _guard: guard, folder })
    }

    /// Waits until it has ended, and says how.
    pub async fn ended(&mut self) -> String {
        match self.child.wait().await.map(|status| (status.code(), status.signal())) {
            Ok((Some(code), _)) => format!("exited with status {code}"),
            Ok((_, Some(signal))) => format!("died of signal {signal}"),
            _ => "ended".into(),
        }
    }

    /// The last lines that it printed, indented under a heading, or nothing.
    pub fn last_output(&self) -> String {
        let shown = last_lines(&String::from_utf8_lossy(&self.tail().unwrap_or_default()));
        if shown.is_empty() { shown } else { format!("\nIts last output:{shown}") }
    }

    fn tail(&self) -> io::Result<Vec<u8>> {
        let (mut file, mut tail) = (File::open(self.folder.path().join("app.log"))?, Vec::new());
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(TAIL_BYTES)))?;
        file.take(TAIL_BYTES).read_to_end(&mut tail)?;
        Ok(tail)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Its folder can be removed only once it writes no more. The guard then kills what it has started.
        while self.child.start_kill().is_ok() && matches!(self.child.try_wait(), Ok(None)) {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

fn last_lines(output: &str) -> String {
    let mut lines: Vec<&str> = output.lines().filter(|line| !line.trim().is_empty()).collect();
    if lines.len() > TAIL_LINES {
        // The frames of a stack trace are indented, and would push out the error that comes before them.
        lines.retain(|line| !line.starts_with([' ', '\t']));
    }
    let shown = lines.iter().skip(lines.len().saturating_sub(TAIL_LINES));
    shown.map(|line| format!("\n  {}", printable(line))).collect()
}

/// An app's words may quote a command, which is bytes from anyone, and must not drive the terminal.
pub fn printable(text: &str) -> String {
    let escape = |character: char| match character {
        '\t' => "    ".to_owned(),
        '\\' | '"' | '\'' => character.to_string(),
        _ => character.escape_debug().to_string(),
    };
    console::strip_ansi_codes(text).chars().take(LINE_CHARS).map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_stack_trace_gives_way_to_the_error_before_it() {
        assert_eq!(last_lines("no such table\n\n at main\n"), "\n  no such table\n   at main");
        assert_eq!(last_lines(&format!("no such table\n{}", " at main\n".repeat(50))), "\n  no such table");
    }

    #[test]
    fn an_apps_words_lose_their_colours_and_control_characters() {
        assert_eq!(printable("\x1b[31mno\x1b[0m \"é\"\\\r\u{202e}"), r#"no "é"\\r\u{202e}"#);
    }
}
