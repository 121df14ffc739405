//! Shows what an app writes, line by line.
//!
//! The app writes to its log file, and this reads that file behind it. No pipe lies between the two, so
//! nothing that happens to the terminal can hold up the app or end it. When the terminal cannot keep up,
//! lines are left out there, and the file still has them all.

use std::{
    convert::Infallible,
    fmt::Debug,
    fs::File,
    io,
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

const ROUND_PAUSE: Duration = Duration::from_millis(50);

/// This bounds the time that one app's output takes from running the group.
const LINES_PER_ROUND: usize = 500;

/// A longer line is cut.
const MAX_LINE_BYTES: usize = 8 << 10;

/// When more than the first amount waits to be shown, all but the second is left out.
const MAX_BACKLOG_BYTES: u64 = 256 << 10;
const KEPT_BACKLOG_BYTES: u64 = 16 << 10;

/// A line that lacks its end is shown once the app has written nothing for this long.
const IDLE: Duration = Duration::from_millis(500);

/// Where the apps' lines are shown. Neither method may block.
pub trait Screen: Debug + Send + Sync {
    /// Whether it has shown most of what it was given.
    fn has_room(&self) -> bool;

    /// `line` has no line end, and may hold any other control character.
    fn show(&self, member: &str, line: &str);
}

/// Follows one run of one app.
pub struct Follower {
    screen: Arc<dyn Screen>,
    member: String,
    log: File,
    /// Everything before this was shown or left out.
    offset: u64,
    /// The offset lies within a line whose rest is not to be shown.
    is_in_cut_line: bool,
    /// What was left out and has not been mentioned yet.
    left_out_bytes: u64,
    /// The log's length, and since when it has had that length.
    length: (u64, Instant),
}

impl Follower {
    pub fn open(screen: Arc<dyn Screen>, member: &str, log: &Path, offset: u64) -> io::Result<Self> {
        Ok(Self {
            screen,
            member: member.to_owned(),
            log: File::open(log)?,
            offset,
            is_in_cut_line: false,
            left_out_bytes: 0,
            length: (offset, Instant::now()),
        })
    }

    pub async fn follow(&mut self) -> Infallible {
        loop {
            tokio::time::sleep(ROUND_PAUSE).await;
            // The app does not depend on this, so a log that cannot be read is only tried again.
            let _ = self.round();
        }
    }

    /// Shows the last lines of an app that has ended, which most often say why it did.
    pub fn finish(mut self) {
        if self.measure().is_ok() {
            self.leave_out_backlog();
            let _ = self.show(usize::MAX, true);
        }
    }

    fn round(&mut self) -> io::Result<()> {
        if self.screen.has_room() {
            self.measure()?;
            self.show(LINES_PER_ROUND, self.length.1.elapsed() >= IDLE)?;
            self.leave_out_backlog();
        }
        Ok(())
    }

    fn measure(&mut self) -> io::Result<()> {
        let length = self.log.metadata()?.len();
        if length != self.length.0 {
            self.length = (length, Instant::now());
        }
        // Someone has emptied the log.
        if length < self.offset {
            (self.offset, self.is_in_cut_line) = (0, false);
        }
        Ok(())
    }

    fn leave_out_backlog(&mut self) {
        let backlog = self.length.0 - self.offset;
        if backlog > MAX_BACKLOG_BYTES {
            self.left_out_bytes += backlog - KEPT_BACKLOG_BYTES;
            self.offset += backlog - KEPT_BACKLOG_BYTES;
            self.is_in_cut_line = true;
        }
    }

    fn show(&mut self, most_lines: usize, is_idle: bool) -> io::Result<()> {
        let mut bytes = vec![0; (self.length.0 - self.offset).min(MAX_BACKLOG_BYTES) as usize];
        self.log.read_exact_at(&mut bytes, self.offset)?;
        for piece in bytes.split_inclusive(|&byte| byte == b'\n').take(most_lines) {
            let (line, has_end) = piece.strip_suffix(b"\n").map_or((piece, false), |line| (line, true));
            let is_too_long = line.len() > MAX_LINE_BYTES;
            let is_last_word = is_idle && self.offset + piece.len() as u64 == self.length.0;
            if !(has_end || is_too_long || is_last_word) {
                break;
            }
            self.offset += piece.len() as u64;
            if !self.is_in_cut_line {
                self.mention_what_was_left_out();
                let text = String::from_utf8_lossy(&line[..line.len().min(MAX_LINE_BYTES)]);
                let mark = if is_too_long { " [the rest of this line is only in app.log]" } else { "" };
                self.screen.show(&self.member, &format!("{}{mark}", text.trim_end_matches('\r')));
            }
            self.is_in_cut_line = !has_end && (self.is_in_cut_line || is_too_long);
        }
        if is_idle {
            self.mention_what_was_left_out();
        }
        Ok(())
    }

    fn mention_what_was_left_out(&mut self) {
        let bytes = std::mem::take(&mut self.left_out_bytes);
        if bytes > 0 {
            self.screen
                .show(&self.member, &format!("[{bytes} bytes came too fast, and are only in app.log]"));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use parking_lot::Mutex;
    use tempfile::NamedTempFile;

    use super::*;

    impl Screen for Mutex<Vec<String>> {
        fn has_room(&self) -> bool {
            true
        }

        fn show(&self, _: &str, line: &str) {
            self.lock().push(line.to_owned());
        }
    }

    /// What is shown if the app writes one of these before each round, and then ends.
    fn shown(writes: &[&[u8]]) -> Vec<String> {
        let (mut log, screen) = (NamedTempFile::new().unwrap(), Arc::new(Mutex::new(Vec::new())));
        log.write_all(b"an earlier run\n").unwrap();
        let mut follower = Follower::open(screen.clone(), "dev-0", log.path(), 15).unwrap();
        for bytes in writes {
            log.write_all(bytes).unwrap();
            follower.measure().unwrap();
            follower.show(LINES_PER_ROUND, false).unwrap();
            follower.leave_out_backlog();
        }
        follower.finish();
        screen.lock().clone()
    }

    #[test]
    fn lines_are_whole_however_they_are_written() {
        assert_eq!(
            shown(&[b"caf\xc3", b"\xa9\r\n\nbad \xff\nno ", b"end"]),
            ["café", "", "bad \u{fffd}", "no end"]
        );
    }

    #[test]
    fn an_endless_line_is_shown_once_and_cut() {
        let endless = [b'x'; 3 * MAX_LINE_BYTES];
        let lines = shown(&[&endless, &endless, b"x", b"x\nnext\n"]);
        let cut = "x".repeat(MAX_LINE_BYTES) + " [the rest of this line is only in app.log]";
        assert_eq!(lines, [&cut, "next"]);
    }

    #[test]
    fn of_a_flood_the_first_and_the_last_lines_are_shown_and_the_gap_is_named() {
        let flood: String = (0..100_000).map(|number| format!("line {number}\n")).collect();
        let lines = shown(&[flood.as_bytes()]);
        assert_eq!((&*lines[0], &*lines[lines.len() - 1]), ("line 0", "line 99999"));
        assert!(lines[LINES_PER_ROUND].contains("came too fast") && lines.len() < 3000);
        assert_eq!(lines.iter().filter(|line| !line.starts_with("line ")).count(), 1);
    }
}
