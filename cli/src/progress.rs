//! Shows on standard error how far a command has come. What is drawn is cleared when it is dropped.

use std::time::Duration;

use frappe_status::{Phase, Status};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar is drawn this often even while no byte moves, so that a wait does not look like a hang.
const TICK: Duration = Duration::from_millis(100);

const SPINNER: &str = "{spinner} {elapsed:>3} {wide_msg}";
const BYTES: &str = "{spinner} {elapsed:>3} {bar:20} {bytes}/{total_bytes} {wide_msg}";

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the template is valid")
}

/// On a terminal, a bar of bytes. Elsewhere, one line.
pub fn bar(doing: String, bytes: u64) -> ProgressBar {
    let bar = ProgressBar::new(bytes).with_style(style(BYTES));
    if bar.is_hidden() {
        crate::remark(&format!("{doing}\n"));
    }
    bar.enable_steady_tick(TICK);
    bar.with_message(doing).with_finish(ProgressFinish::AndClear)
}

/// For a bar whose length is only a guess.
pub fn advance(bar: &ProgressBar, bytes: usize, expected: u64) {
    bar.set_length(expected.max(bar.position() + bytes as u64));
    bar.inc(bytes as u64);
}

/// On a terminal, a spinner that becomes a bar while state is transferred. Elsewhere, a line a step.
pub struct Progress {
    bar: ProgressBar,
    last: String,
    has_told_aside: bool,
}

impl Progress {
    pub fn new() -> Self {
        let bar = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
        Self { bar, last: String::new(), has_told_aside: false }
    }

    pub fn show(&mut self, status: &Status, mut doing: String) {
        // A problem that is not in the way is told once, and not again at every step.
        if let Some((step, aside)) = doing.split_once("; besides, ") {
            if !std::mem::replace(&mut self.has_told_aside, true) {
                self.bar.suspend(|| crate::remark(&format!("Besides, {aside}\n")));
            }
            doing = step.to_owned();
        }
        if status.phase == Phase::Ready && status.blocked.is_none() {
            self.bar.set_message("waiting for the change to begin");
        } else if doing != self.last {
            if self.bar.is_hidden() {
                crate::remark(&format!("{doing}\n"));
            }
            self.bar.set_message(doing.clone());
            self.last = doing;
        }
        let transfers = status.members.iter().filter_map(|member| member.transfer.as_ref());
        let (received, total) =
            transfers.fold((0, 0), |(r, t), next| (r + next.received_bytes, t + next.total_bytes));
        self.bar.set_style(style(if total > 0 { BYTES } else { SPINNER }));
        self.bar.set_length(total);
        self.bar.set_position(received);
        self.bar.tick();
    }
}

/// On a terminal, a spinner with what is being waited for. Elsewhere, a line each time that changes.
pub struct Spinner(ProgressBar);

impl Default for Spinner {
    fn default() -> Self {
        Self(ProgressBar::new_spinner().with_style(style(SPINNER)).with_finish(ProgressFinish::AndClear))
    }
}

impl Spinner {
    pub fn show(&mut self, doing: String) {
        if self.0.is_hidden() && self.0.message() != doing {
            crate::remark(&format!("{doing}\n"));
        }
        self.0.enable_steady_tick(TICK);
        self.0.set_message(doing);
    }
}
