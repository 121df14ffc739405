//! What `frappe check` prints at its end: what it has covered, or what it has found and the likely causes.

use anyhow::Result;

use super::{
    app::{Failure, Launcher, Release, Task},
    finding::{Finding, Problem, Trial},
    history::History,
    sample::{Evidence, Sample},
    search::Coverage,
    snapshot::Strictness,
};
use crate::{log::Kind, time::show_micros};

/// A command can have megabytes. `frappe log` prints all of it.
const SHOWN_COMMAND_BYTES: usize = 1000;

pub fn passed(coverage: &Coverage, launcher: &Launcher, history: &History) -> String {
    let Coverage { hashes, deadlines, snapshots, strictness, restores, exchanges } = *coverage;
    let (start, end) = (history.start(), history.end_of_backup());
    let log = match start {
        0 => format!("positions 1 to {end}"),
        _ if start == end => format!("only the snapshot at position {start}, since no command follows it"),
        _ => format!("positions {} to {end}, after the snapshot at {start}", start + 1),
    };
    let at = |count: usize| if count == 1 { "at 1 position".into() } else { format!("at {count} positions") };
    let mut rows = vec![
        ("replayed", log),
        ("hashes", if hashes == 0 { "the app has none".into() } else { format!("equal {}", at(hashes)) }),
        ("deadlines", format!("equal {}", at(deadlines))),
        match strictness {
            Strictness::Exact => ("snapshots", format!("equal {}", at(snapshots))),
            Strictness::Unordered => ("snapshots", format!("equal in all but order {}", at(snapshots))),
            Strictness::Ignore => ("snapshots", "not compared".into()),
        },
        ("restores", at(restores)),
    ];
    if launcher.has_old_release() {
        rows.push(("releases", format!("agree, and load each other's snapshots {}", at(exchanges))));
    }
    if let Some((_, versions)) = &history.rise {
        rows.push(("migrations", format!("for {}, on the final state", list(versions))));
    }
    let rows: String = rows.iter().map(|(name, value)| format!("  {name:<11} {value}\n")).collect();
    format!("No difference and no crash, in {} processes.\n{rows}", launcher.started.get())
}

fn list(versions: &[u64]) -> String {
    let numbers: Vec<String> = versions.iter().map(u64::to_string).collect();
    format!("version{} {}", if numbers.len() == 1 { "" } else { "s" }, numbers.join(", "))
}

pub fn place(finding: &Finding) -> String {
    match finding.window.width() {
        0 | 1 => format!("at position {}", finding.position()),
        _ => format!("between positions {} and {}", finding.window.after + 1, finding.position()),
    }
}

pub async fn found(finding: &Finding, launcher: &Launcher, history: &History) -> Result<String> {
    let mut paragraphs = vec![headline(finding, launcher)];
    let mut kind = None;
    if finding.window.width() > 1 {
        paragraphs
            .push("It did not show again in further replays, so it depends on chance or on time.".into());
    } else if finding.position() == history.start() {
        paragraphs.push("That is where the log begins, before any command.".into());
    } else if let Some((_, versions)) = history.rise.as_ref().filter(|_| finding.position() == history.end())
    {
        kind = Some(Kind::Migration);
        let versions = list(versions);
        paragraphs.push(format!("That is after the log's end, where a rollout would migrate to {versions}."));
    } else {
        let mut line = history.line(finding.position()).await?;
        let length = line.command.len();
        line.command.truncate(SHOWN_COMMAND_BYTES);
        let rest = if length > SHOWN_COMMAND_BYTES { format!("… ({length} bytes)") } else { String::new() };
        kind = Some(line.kind);
        paragraphs.push(format!("{line}{rest}"));
    }
    if let Some(position) = finding.restored_at.filter(|_| !finding.is_in_handover) {
        paragraphs.push(format!("The process had begun from another's snapshot of position {position}."));
    }
    paragraphs.push(match &finding.problem {
        Problem::Failure(failure) => format!("The process {}", failure.how),
        Problem::Difference(evidence, samples) => difference(*evidence, samples, labels(finding, samples))?,
    });
    let causes: String = causes(finding, kind).iter().map(|cause| format!("\n  - {cause}")).collect();
    paragraphs.push(format!("Likely causes:{causes}"));
    paragraphs.extend(advice(finding, kind));
    Ok(paragraphs.join("\n\n") + "\n")
}

fn headline(finding: &Finding, launcher: &Launcher) -> String {
    let (place, name) = (place(finding), |release| launcher.name(release));
    let sentence = match &finding.problem {
        Problem::Failure(Failure { release, task, .. }) => {
            let subject = name(*release);
            match *task {
                Task::Apply => format!("{subject} fails {place}"),
                Task::Save => format!("{subject} cannot save a snapshot {place}"),
                Task::Load(None) => format!("{subject} cannot load the log's own snapshot {place}"),
                Task::Load(Some(writer)) if writer == *release => {
                    format!("{subject} cannot load its own snapshot {place}")
                }
                Task::Load(Some(writer)) => {
                    format!("{subject} cannot load {}'s snapshot {place}", name(writer))
                }
            }
        }
        Problem::Difference(_, samples) => match (finding.is_in_handover, finding.trial) {
            (true, Trial::Rollout) => {
                let [writer, reader] = [0, 1].map(|index| name(samples[index].release));
                format!("the state changes when {reader} loads {writer}'s snapshot {place}")
            }
            (true, _) => {
                format!("the state changes when {} loads its own snapshot {place}", name(Release::New))
            }
            (false, Trial::OldRelease | Trial::Rollout) => format!("the releases differ {place}"),
            (false, _) => format!("two processes of {} differ {place}", name(Release::New)),
        },
    };
    format!("{}{}.", sentence[..1].to_uppercase(), &sentence[1..])
}

fn labels(finding: &Finding, samples: &[Sample; 2]) -> [&'static str; 2] {
    match (finding.is_in_handover, finding.restored_at, samples[1].release) {
        (true, ..) => ["saved", "loaded"],
        (_, Some(_), _) => ["straight", "restored"],
        (.., Release::Old) => ["new", "old"],
        (.., Release::New) => ["first", "second"],
    }
}

fn difference(evidence: Evidence, samples: &[Sample; 2], labels: [&str; 2]) -> Result<String> {
    let rows = |[one, other]: [String; 2]| format!("\n  {:<9} {one}\n  {:<9} {other}", labels[0], labels[1]);
    let show_hash = |sample: &Sample| sample.hash.iter().map(|byte| format!("{byte:02x}")).collect();
    let show_deadline = |sample: &Sample| match sample.deadline_micros {
        0 => "none".into(),
        micros => show_micros(micros),
    };
    let mut text = match evidence {
        Evidence::Hash => format!("The state hashes differ:{}", rows(samples.each_ref().map(show_hash))),
        Evidence::Deadline => format!("The deadlines differ:{}", rows(samples.each_ref().map(show_deadline))),
        Evidence::Snapshot(Strictness::Unordered) => {
            "The snapshots have the same bytes in another order.".into()
        }
        Evidence::Snapshot(_) if samples.iter().all(Sample::has_hash) => {
            "The snapshots differ, although the state hashes are equal.".into()
        }
        Evidence::Snapshot(_) => "The snapshots differ.".into(),
    };
    if let [Sample { snapshot: Some(one), .. }, Sample { snapshot: Some(other), .. }] = samples
        && let Some((offset, excerpts)) = one.first_difference(other)?
    {
        let excerpts = excerpts.map(|bytes| bytes.escape_ascii().to_string().replace("\\\"", "\""));
        text += &format!("\nThe snapshots around byte {offset}, where they part:{}", rows(excerpts));
    }
    Ok(text)
}

const NOT_DETERMINISTIC: [&str; 4] = [
    "It reads a clock. Take the time from the entry or the tick.",
    "It draws a random number or an id. Draw that before proposing, and put it in the command.",
    "It walks a hash map or a set, whose order differs between processes. Sort first.",
    "It reads a file, a variable or the network, or another thread changes the state.",
];

const LOSSY_SNAPSHOT: [&str; 3] = [
    "A field is missing from the snapshot, or `restore` does not read it.",
    "`restore` rebuilds an index, a cache or an order otherwise than `apply` built it.",
    "The encoding changes a value, as when it rounds a time or turns a number into a string.",
];

const CHANGED_MEANING: [&str; 3] = [
    "The new release changes what an old entry does. Raise its version, and keep the old behaviour for \
     entries of earlier versions.",
    "The new release computes its state hash otherwise. That too must wait for the version to rise.",
    "The old release is not deterministic. Check it alone to see.",
];

const CHANGED_FORMAT: &str = "The snapshot's format has changed. In a rollout each release loads the other's \
                              snapshots, so write a new format only after a migration.";

/// `kind` is what the position holds, if that is known.
fn causes(finding: &Finding, kind: Option<Kind>) -> Vec<&'static str> {
    let mut causes = Vec::new();
    match &finding.problem {
        Problem::Failure(Failure { task: Task::Save, .. }) => {
            causes.push("`snapshot` fails on a value in this state, or needs a longer --timeout.");
        }
        Problem::Failure(Failure { task: Task::Load(writer), release, .. }) => {
            causes.extend((*writer != Some(*release)).then_some(CHANGED_FORMAT));
            causes.push("`restore` fails on a value in this state, or needs a longer --timeout.");
            causes.extend(writer.is_none().then_some("The log is another app's."));
        }
        Problem::Failure(_) => {
            causes.extend(finding.restored_at.map(|_| LOSSY_SNAPSHOT[0]));
            causes.push(match kind {
                Some(Kind::Command) => "`apply` fails on this command, where it should answer with an error.",
                Some(Kind::Tick) => "`tick` fails on what is due here.",
                Some(Kind::Migration) => "A migration fails on this state, or needs a longer --timeout.",
                Some(Kind::Blank) => "The app's SDK is too old to know the step Blank.",
                None => "The app fails at a moment of its own, as when it runs out of memory.",
            });
            causes.push("The state hash or the next deadline fails on the state that follows.");
        }
        Problem::Difference(..) => {
            match (finding.trial, finding.is_in_handover || finding.restored_at.is_some()) {
                (Trial::Rollout, true) => causes.extend([CHANGED_FORMAT, LOSSY_SNAPSHOT[0]]),
                (Trial::OldRelease | Trial::Rollout, _) => causes.extend(CHANGED_MEANING),
                (_, true) => causes.extend(LOSSY_SNAPSHOT),
                (_, false) => causes.extend(NOT_DETERMINISTIC),
            }
        }
    }
    causes
}

fn advice(finding: &Finding, kind: Option<Kind>) -> Option<String> {
    let advice = match (&finding.problem, finding.trial) {
        (Problem::Failure(Failure { task: Task::Apply, .. }), Trial::OldRelease) => {
            "The new release has fixed this, since it gets past that position."
        }
        (Problem::Failure(Failure { task: Task::Apply, .. }), Trial::Reference)
            if kind == Some(Kind::Command) =>
        {
            return Some(format!(
                "If the group's own apps fail here too, fix the app, or take the command out with \
                 `frappe skip {}`.",
                finding.position()
            ));
        }
        (Problem::Difference(Evidence::Snapshot(Strictness::Unordered), _), _) => {
            "If only the snapshot is written in any order, that does no harm. Then give the app a state \
             hash, or pass `--snapshots unordered`."
        }
        (Problem::Difference(Evidence::Snapshot(_), samples), _) if samples.iter().all(Sample::has_hash) => {
            "If the snapshot holds more than the state, and the hash is right to leave that out, pass \
             `--snapshots ignore`."
        }
        _ => return None,
    };
    Some(advice.into())
}
