//! What each client was told, and whether the members agree.
//!
//! A client appends 0, 1, 2 and so on to keys of its own, so the stored values are its history as the
//! group saw it: a lost write is a missing number, and a repeated write a double one.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use frappe_status::Status;

use super::load::{connect, port};

/// A client moves to a new key after this many writes, so that values stay small.
const WRITES_PER_KEY: usize = 500;

pub struct History {
    client: usize,
    sent: usize,
    /// The writes that were not acknowledged, and why.
    failed: BTreeMap<usize, String>,
}

impl History {
    pub fn new(client: usize) -> Self {
        Self { client, sent: 0, failed: BTreeMap::new() }
    }

    /// The key of the next write, and what to append to it.
    pub fn next(&self) -> (String, String) {
        (self.key(self.sent / WRITES_PER_KEY), format!("{},", self.sent))
    }

    pub fn record(&mut self, error: Option<String>) {
        self.failed.extend(error.map(|error| (self.sent, error)));
        self.sent += 1;
    }

    fn key(&self, page: usize) -> String {
        format!("client:{}:{page}", self.client)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Verdict {
    pub members: usize,
    pub acknowledged: usize,
    pub failed: usize,
    pub first_error: Option<String>,
    /// The worst that any member shows.
    pub flaws: Flaws,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Flaws {
    pub lost: usize,
    pub repeated: usize,
    /// Out of order, or never sent.
    pub misplaced: usize,
}

impl Verdict {
    pub async fn reach(histories: &[History], status: &Status) -> Result<Self> {
        let failed = histories.iter().map(|history| history.failed.len()).sum();
        let mut verdict = Self {
            acknowledged: histories.iter().map(|history| history.sent).sum::<usize>() - failed,
            failed,
            first_error: histories.iter().find_map(|history| history.failed.values().next().cloned()),
            ..Self::default()
        };
        for member in &status.members {
            let unreadable = || format!("cannot read from {}", member.name);
            let mut connection =
                connect(port(member).with_context(unreadable)?).await.with_context(unreadable)?;
            let mut flaws = Flaws::default();
            for history in histories {
                let keys: Vec<String> =
                    (0..=history.sent / WRITES_PER_KEY).map(|page| history.key(page)).collect();
                let pages: Vec<Option<String>> = redis::cmd("MGET")
                    .arg(keys)
                    .query_async(&mut connection)
                    .await
                    .with_context(unreadable)?;
                flaws.find(history, &pages.into_iter().flatten().collect::<String>());
            }
            verdict.members += 1;
            verdict.flaws = verdict.flaws.max(flaws);
        }
        Ok(verdict)
    }

    pub fn is_clean(&self) -> bool {
        self.members > 0 && self.acknowledged > 0 && self.failed == 0 && self.flaws == Flaws::default()
    }
}

impl Flaws {
    fn find(&mut self, history: &History, stored: &str) {
        let mut seen = vec![false; history.sent];
        let mut latest = None;
        for number in stored.split_terminator(',') {
            match number.parse().ok().filter(|&number: &usize| number < history.sent) {
                None => self.misplaced += 1,
                Some(number) if std::mem::replace(&mut seen[number], true) => self.repeated += 1,
                // A write that failed may take effect at any time, or never.
                Some(number) if history.failed.contains_key(&number) => {}
                Some(number) => self.misplaced += usize::from(latest.replace(number) > Some(number)),
            }
        }
        self.lost +=
            (0..history.sent).filter(|number| !seen[*number] && !history.failed.contains_key(number)).count();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_flaw_is_found() {
        let mut history = History::new(0);
        [None, None, Some("timeout".into()), None].into_iter().for_each(|error| history.record(error));
        let flaws = |stored| {
            let mut flaws = Flaws::default();
            flaws.find(&history, stored);
            (flaws.lost, flaws.repeated, flaws.misplaced)
        };
        for correct in ["0,1,2,3,", "0,1,3,", "0,1,3,2,"] {
            assert_eq!(flaws(correct), (0, 0, 0), "{correct}");
        }
        assert_eq!(flaws(""), (3, 0, 0));
        assert_eq!(flaws("0,1,2,"), (1, 0, 0));
        assert_eq!(flaws("0,1,1,2,2,3,"), (0, 2, 0));
        assert_eq!(flaws("1,0,3,"), (0, 0, 1));
        assert_eq!(flaws("0,1,3,4,x,"), (0, 0, 2));
    }
}
