//! Writes the output of `frappe dev` from a thread of its own.
//!
//! One thread runs the group and relays its clients. Apps can fill a terminal that is paused or a pipe that
//! nobody reads, and that thread would then stop at its next line of log. So it only queues what it has to
//! say.

use std::{
    io::{self, Write},
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc::{self, Receiver, Sender},
    },
    thread,
    time::{Duration, SystemTime},
};

use console::{Color, strip_ansi_codes, style};
use frappe_local::Screen;

use crate::LogFormat;

/// While this much waits, the apps' lines stay in their logs. That leaves the rest for the group's own.
const ROOM_FOR_APPS_BYTES: usize = 64 << 10;

/// While this much waits, all output is dropped.
const MAX_WAITING_BYTES: usize = 8 << 20;

/// How long the last lines may take at the end.
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

type Queue = Sender<(Stream, Vec<u8>)>;

/// Set while there is a [`Writer`].
static QUEUE: Mutex<Option<Queue>> = Mutex::new(None);
static WAITING_BYTES: AtomicUsize = AtomicUsize::new(0);

/// Writing to one of these never blocks while there is a [`Writer`]. Otherwise it is the stream itself.
#[derive(Clone, Copy)]
pub enum Stream {
    Output,
    Error,
}

pub fn stderr() -> Stream {
    Stream::Error
}

fn queue() -> MutexGuard<'static, Option<Queue>> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Stream {
    fn write_now(self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Output => io::stdout().write_all(bytes).and_then(|()| io::stdout().flush()),
            Self::Error => io::stderr().write_all(bytes),
        }
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let queue = queue().clone();
        match queue {
            None => self.write_now(bytes)?,
            Some(_) if WAITING_BYTES.load(Relaxed) >= MAX_WAITING_BYTES => {}
            Some(queue) => {
                WAITING_BYTES.fetch_add(bytes.len(), Relaxed);
                queue.send((*self, bytes.to_vec())).map_err(|_| io::ErrorKind::BrokenPipe)?;
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The thread that writes what is queued. Dropping it waits a moment for the last lines.
pub struct Writer {
    ended: Receiver<()>,
}

impl Writer {
    pub fn start() -> io::Result<Self> {
        let (sender, texts): (Queue, _) = mpsc::channel();
        let (end, ended) = mpsc::channel();
        thread::Builder::new().name("terminal".into()).spawn(move || {
            for (stream, text) in texts {
                // The group is of use even when nobody reads this.
                let _ = stream.write_now(&text);
                WAITING_BYTES.fetch_sub(text.len(), Relaxed);
            }
            drop(end);
        })?;
        *queue() = Some(sender);
        Ok(Self { ended })
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        *queue() = None;
        let _ = self.ended.recv_timeout(FLUSH_PATIENCE);
    }
}

/// Shows the apps' lines among the logs, in their format. `RUST_LOG` does not filter them: it is the apps'
/// too.
#[derive(Debug)]
pub struct AppLines {
    is_json: bool,
}

impl AppLines {
    pub fn new(format: LogFormat) -> Self {
        Self { is_json: matches!(format, LogFormat::Json) }
    }
}

impl Screen for AppLines {
    fn has_room(&self) -> bool {
        WAITING_BYTES.load(Relaxed) < ROOM_FOR_APPS_BYTES
    }

    fn show(&self, member: &str, line: &str) {
        let text = if self.is_json { as_json(member, line) } else { as_text(member, line) };
        let _ = Stream::Error.write_all((text + "\n").as_bytes());
    }
}

/// In the shape that the other lines of the log have.
fn as_json(member: &str, line: &str) -> String {
    let timestamp = humantime::format_rfc3339_micros(SystemTime::now()).to_string();
    let fields = serde_json::json!({ "message": line, "member": member });
    serde_json::json!({ "timestamp": timestamp, "level": "INFO", "fields": fields, "target": "app" })
        .to_string()
}

/// Several apps share the terminal, so none may move its cursor or leave a colour set.
fn as_text(member: &str, line: &str) -> String {
    const COLOURS: [Color; 5] = [Color::Cyan, Color::Magenta, Color::Blue, Color::Green, Color::Yellow];
    let ordinal: usize = member.rsplit('-').next().and_then(|number| number.parse().ok()).unwrap_or(0);
    let mut text =
        style(format!("{member} | ")).for_stderr().fg(COLOURS[ordinal % COLOURS.len()]).to_string();
    for symbol in strip_ansi_codes(line).chars() {
        match symbol.is_control() && symbol != '\t' {
            true => text.extend(symbol.escape_default()),
            false => text.push(symbol),
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_apps_line_cannot_steer_the_terminal() {
        let text = as_text("dev-7", "\x1b[2J\x1b[31mcafé\t50%\r60%\x07");
        assert_eq!(strip_ansi_codes(&text), "dev-7 | café\t50%\\r60%\\u{7}");
        assert!(!text.contains("[2J") && !text.contains("[31m"));
    }
}
