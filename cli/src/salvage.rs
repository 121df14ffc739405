//! What `frappe backup` and `frappe recover` share: the choice of members, and the words for what they gave.

use std::fmt::Write as _;

use anyhow::{Result, bail, ensure};
use frappe_driver::{Account, Salvage, Survivor};
use frappe_status::Status;

use crate::{progress, time::show_micros};

#[derive(clap::Args)]
pub struct Members {
    /// Read only from this member. Repeat it, or use commas, to name several [default: all]
    #[arg(id = "member", long = "member", value_name = "NAME", value_delimiter = ',')]
    pub names: Vec<String>,
}

impl Members {
    pub fn check_exist(&self, status: &Status) -> Result<()> {
        let all: Vec<_> = status.members.iter().map(|member| &member.name[..]).collect();
        for name in &self.names {
            ensure!(
                all.contains(&&name[..]),
                "there is no member {name:?}; the members are {}",
                all.join(", ")
            );
        }
        Ok(())
    }

    /// Fails unless each of them answers, and has something on its volume.
    pub fn check_hold_something(&self, survivors: &[Survivor]) -> Result<()> {
        let advice = "choose another, or leave out --member";
        for name in &self.names {
            let survivor = survivors.iter().find(|survivor| survivor.status.name == *name);
            let Some(survivor) = survivor else { bail!("{name} does not answer; {advice}") };
            ensure!(
                survivor.holding.is_some() || survivor.is_harmed(),
                "{name} has no history: {}; {advice}",
                survivor.survey.problem
            );
        }
        Ok(())
    }

    pub async fn plan(&self, status: &Status, survivors: &[Survivor], speculative: bool) -> Result<Salvage> {
        let _bar = progress::bar("checking what the members hold".into(), 0);
        Ok(Salvage::plan(status, survivors, &self.names, speculative).await?)
    }
}

/// The damage that was met, a line for each.
pub fn describe_faults(account: &Account) -> String {
    account.faults.iter().map(|fault| format!("Passed over on {fault}.\n")).collect()
}

/// Where the history ends, and what is known to be missing from it.
pub fn describe_end(account: &Account, status: &Status) -> String {
    let Account { epoch, end, known_position, .. } = account;
    let mut text = String::new();
    if end.position.0 > 0 {
        let _ = writeln!(text, "Its last command is of {}.", show_micros(account.time));
    }
    let missing = "Later commits are known to be missing";
    let _ = match account.lacks_commits {
        true if *known_position > end.position => {
            writeln!(text, "{missing}: the group had committed at least through position {known_position}.")
        }
        true => writeln!(text, "{missing}: the group had committed more of its log than can be read."),
        false => writeln!(text, "Nothing that was read shows a later commit."),
    };
    if account.undoes_amendment {
        text += "It undoes the last skip or repair, since no member that was read has the state which that gave.\n";
    }
    if *epoch < status.epoch {
        let _ = writeln!(
            text,
            "It is of epoch {epoch}. The group has since begun epoch {}, whose writes are missing.",
            status.epoch
        );
    }
    text
}
