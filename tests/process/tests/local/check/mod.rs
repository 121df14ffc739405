//! `frappe check`. This file has the log that most of its tests replay, and the means to run it.

mod bad_input;
mod examples;
mod faults;
mod releases;

use std::{path::PathBuf, process::Output};

use frappe_api::v1::{ProposeRequest, ProposeStreamRequest};
use frappe_process_tests::{App, within};

use crate::dev::*;

const FAULTY: &str = env!("CARGO_BIN_EXE_faulty");

/// More than the places that one replay looks at, so that what it finds has to be narrowed down.
const LENGTH: u64 = 4_000;

/// The commands that the app's faults act on. All other positions hold a command that is only counted.
const COMMANDS: [(u64, &str); 11] = [
    (203, "clock"),
    (541, "random"),
    (627, "set-rate"),
    (999, "map-order"),
    (1_401, "timer"),
    (1_975, "use-rate"),
    (2_222, "change"),
    (2_469, "panic"),
    (3_002, "exit"),
    (3_555, "kill"),
    (3_999, "hang"),
];

fn position_of(name: &str) -> u64 {
    COMMANDS.iter().find(|(_, command)| *command == name).unwrap().0
}

/// Commits these commands in order.
async fn commit(app: &App, commands: impl IntoIterator<Item = String>) {
    let proposal = |command: String| ProposeRequest { command: command.into(), ..Default::default() };
    let proposals: Vec<_> = commands.into_iter().map(proposal).collect();
    let mut unanswered = proposals.len();
    let request = tokio_stream::once(ProposeStreamRequest { proposals, ..Default::default() });
    let mut responses = app.log().propose_stream(request).await.unwrap().into_inner();
    while unanswered > 0 {
        let answers = within("answers", responses.message()).await.unwrap().unwrap().answers;
        assert!(answers.iter().all(|answer| answer.failure.is_none()), "{answers:?}");
        unanswered -= answers.len();
    }
}

/// A backup, beside the group that it was taken of.
struct Log {
    dev: Dev,
    file: PathBuf,
}

impl Log {
    /// With [`COMMANDS`], from a group that has no app and has stopped.
    async fn of_faults() -> Self {
        let dev = Dev::start(&["--replicas", "1", "--", "sleep", "3600"]).await;
        let named = |position| COMMANDS.iter().find(|(at, _)| *at == position).map(|(_, command)| *command);
        let commands = (1..=LENGTH).map(|position| named(position).unwrap_or("count").to_owned());
        commit(&app(&dev.ready().await.members[0]), commands).await;
        let mut log = Self::of(dev).await;
        log.dev.stop().await;
        log
    }

    async fn of(dev: Dev) -> Self {
        let (dir, file) = (dev.dir(), dev.scratch.path().join("backup"));
        let output = frappe(["backup", file.to_str().unwrap(), "--dir", dir.to_str().unwrap()]).await;
        assert!(output.status.success(), "{output:?}");
        Self { dev, file }
    }

    fn path(&self) -> &str {
        self.file.to_str().unwrap()
    }

    /// Checks the faulty app, which is given these words.
    async fn check(&self, words: &str) -> Checked {
        self.check_with(&[], words).await
    }

    async fn check_with(&self, flags: &[&str], words: &str) -> Checked {
        let app = [FAULTY].into_iter().chain(words.split_whitespace());
        check(&[&[self.path()], flags].concat(), &app.collect::<Vec<_>>()).await
    }
}

async fn check(flags: &[&str], app: &[&str]) -> Checked {
    Checked::from(frappe([&["check"], flags, &["--"], app].concat()).await)
}

struct Checked {
    code: Option<i32>,
    report: String,
    errors: String,
}

impl From<Output> for Checked {
    fn from(Output { status, stdout, stderr }: Output) -> Self {
        let [report, errors] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { code: status.code(), report, errors }
    }
}

impl Checked {
    #[track_caller]
    fn assert(&self, code: i32, text: &str, phrases: &[&str]) {
        let Self { report, errors, .. } = self;
        assert_eq!(self.code, Some(code), "{errors}{report}");
        for phrase in phrases {
            assert!(text.contains(phrase), "{phrase:?} is missing from:\n{errors}{report}");
        }
    }

    #[track_caller]
    fn passes(&self, phrases: &[&str]) {
        self.assert(0, &self.report, &[&["No difference and no crash"], phrases].concat());
    }

    /// The report begins with this headline and the position of this command, and shows the command.
    #[track_caller]
    fn finds(&self, headline: &str, command: &str, phrases: &[&str]) {
        let position = position_of(command);
        let start = format!("{headline} at position {position}.\n\n{position}\t");
        self.fails(&[&[&start[..], &format!("Z\t{command}\n")], phrases].concat());
    }

    #[track_caller]
    fn fails(&self, phrases: &[&str]) {
        self.assert(3, &self.report, phrases);
    }

    #[track_caller]
    fn is_refused(&self, advice: &str) {
        self.assert(1, &self.errors, &[advice]);
        assert_eq!(self.report, "");
    }
}
