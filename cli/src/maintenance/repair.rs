//! `frappe repair`: every member takes one member's state, and the log goes on from there.

use std::collections::BTreeSet;

use anyhow::{Context, Result, anyhow, ensure};
use frappe_api::{
    condition,
    maintenance::amend_request::{Amendment, Repair},
    v1::{Outcome, StatusResponse},
};

use super::{Amending, amend, ask_members, becomes_ready, raised, snapshot};
use crate::{
    announce,
    confirm::confirm,
    target::{Target, member},
};

#[derive(clap::Args)]
pub struct Options {
    /// The member whose state is right [default: show who agrees with whom, and propose the majority]
    #[arg(long, value_name = "MEMBER")]
    from: Option<String>,
    #[command(flatten)]
    amending: Amending,
}

pub async fn run(Options { from, amending }: Options) -> Result<()> {
    let target = Target::open(&amending.target).await?;
    let status = target.running().await?;
    from.iter().try_for_each(|name| member(&status, name).map(drop))?;
    let answers = ask_members(&target, &status.members).await;
    let camps = camps(&answers);
    let names: Vec<_> = status.members.iter().map(|member| &member.name[..]).collect();
    announce(&describe(&camps, &names))?;
    let source = match from {
        Some(name) => name,
        None if answers.iter().all(|own| own.differs_from.is_empty()) => {
            return announce("No member is known to differ from another, so there is nothing to repair.\n");
        }
        None => {
            let majority = camps.first().filter(|camp| 2 * camp.len() > names.len());
            let majority = majority.context(
                "no state is held by a majority; look at the members' data, and name the best with --from MEMBER",
            )?;
            let serving =
                status.members.iter().find(|member| member.ready && majority.contains(&member.name[..]));
            let source =
                serving.context("no member of the majority is ready; see `frappe status`")?.name.clone();
            announce(&format!("The majority has the state of {source}: `frappe repair --from {source}`.\n"))?;
            source
        }
    };

    // A member that waits for a state which is lost can be named, and that ends its wait.
    let own = answers.iter().find(|own| own.member == source);
    let awaited = own.and_then(|own| raised(own, condition::AWAITING_STATE));
    let (source, name) = (member(&status, &source)?, &source);
    ensure!(
        awaited.is_some() || becomes_ready(&target, name).await?,
        "{name} is not ready, and the others would wait for it; see `frappe status`"
    );
    target.check_rights(true).await?;
    announce(&match awaited {
        Some(why) => format!(
            "{name}: {why}.\nThis undoes that skip or repair: every member will take the state that {name} had before.\n"
        ),
        None => format!(
            "Every other member will drop its state and take that of {name}, which goes on serving meanwhile.\n\
             Deploy the fixed app first, or the states will split again.\n"
        ),
    })?;
    confirm(amending.yes, "Repair?").await?;

    // With the state on the source's disk, no restart of its app can change what the others get.
    if awaited.is_none() {
        let saved = snapshot::save(&target, source, amending.timeout).await;
        saved.with_context(|| format!("{name} cannot save its state, so nothing was changed"))?;
    }
    let at = amend(&target, source, status.epoch, Amendment::Repair(Repair {})).await.map_err(|failure| {
        let fate = match failure.outcome() {
            Outcome::NotCommitted => "nothing was changed",
            _ => "the repair may yet commit, and it is safe to run this again",
        };
        anyhow!("{} cannot repair the others: {}; {fate}", source.name, failure.message)
    })?;
    announce(&format!("The repair is committed at position {at}.\n"))?;
    amending.until_passed(&target, at).await
}

/// The members that have been compared with another, in sets with one state each. The largest comes first.
fn camps(answers: &[StatusResponse]) -> Vec<BTreeSet<&str>> {
    let mut camps: Vec<BTreeSet<&str>> = Vec::new();
    for own in answers.iter().filter(|own| !own.agrees_with.is_empty() || !own.differs_from.is_empty()) {
        let mut camp: BTreeSet<_> = own.agrees_with.iter().chain([&own.member]).map(String::as_str).collect();
        let joined: Vec<_> = camps.extract_if(.., |other| !other.is_disjoint(&camp)).collect();
        camp.extend(joined.into_iter().flatten());
        camps.push(camp);
    }
    camps.sort_by_key(|camp| (std::cmp::Reverse(camp.len()), camp.first().copied()));
    camps
}

fn describe(camps: &[BTreeSet<&str>], names: &[&str]) -> String {
    let list = |is_listed: &dyn Fn(&str) -> bool| {
        names.iter().copied().filter(|name| is_listed(name)).collect::<Vec<_>>().join(", ")
    };
    let lines = (1..)
        .zip(camps)
        .map(|(number, camp)| format!("State {number}: {}\n", list(&|name| camp.contains(name))));
    let rest = list(&|name| camps.iter().all(|camp| !camp.contains(name)));
    let rest = (!rest.is_empty()).then(|| format!("Not compared: {rest}\n"));
    lines.chain(rest).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(member: &str, agrees_with: &[&str], differs_from: &[&str]) -> StatusResponse {
        let owned = |names: &[&str]| names.iter().map(|&name| name.into()).collect();
        let (agrees_with, differs_from) = (owned(agrees_with), owned(differs_from));
        StatusResponse { member: member.into(), agrees_with, differs_from, ..StatusResponse::default() }
    }

    #[test]
    fn members_that_agree_through_a_third_are_one_camp_and_the_largest_comes_first() {
        let answers = [
            answer("a", &[], &["b"]),
            answer("b", &["d"], &["a"]),
            answer("c", &["d"], &[]),
            answer("e", &[], &[]),
        ];
        assert_eq!(
            describe(&camps(&answers), &["a", "b", "c", "d", "e"]),
            "State 1: b, c, d\nState 2: a\nNot compared: e\n"
        );
    }
}
