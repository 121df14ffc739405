//! The operator's end of each member's Admin service.
//!
//! A connection is kept only while its calls succeed, so a member that has moved, or a proxy that
//! holds a dead connection open, costs one missed answer.
//!
//! A frozen member must not slow down the very steps that work around it. So a pass stops waiting for
//! a member that the others do not hear either, and leaves the call running. If an answer comes after
//! all, the member was only slow, and the next pass waits for it in full.

#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, time::Duration};

use frappe_api::admin::{self, Observation, admin_client::AdminClient};
use frappe_planner::{MemberId, Ordinal};
use frappe_transport::{Expect, Security, dial};
use tokio::{
    task::{self, AbortHandle, JoinError, JoinSet},
    time::{Instant, timeout, timeout_at},
};
use tonic::transport::Channel;

use crate::{HostedMember, Inventory, driver::Answers};

/// A member that takes longer to say how it is counts as silent.
const OBSERVE_TIMEOUT: Duration = Duration::from_secs(2);

/// While a pass waits for a straggler, it asks the other members again this often. That keeps their
/// answers fresh, and shows when they have lost the straggler too.
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(100);

/// The other calls may wait for a disk.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);

const NO_ANSWER: &str = "no answer in time";

type Client = AdminClient<Channel>;

/// The result of a call of Observe. `None` if it timed out.
type Outcome = Option<Result<(Channel, Observation), String>>;

#[derive(Default)]
pub struct Admin {
    links: BTreeMap<Ordinal, Link>,
    calls: JoinSet<Outcome>,
}

/// The connection to one member at one address.
#[derive(Default)]
struct Link {
    name: String,
    address: String,
    channel: Option<Channel>,
    /// The call of Observe that is under way, perhaps since an earlier pass.
    call: Option<AbortHandle>,
    patience: Patience,
}

/// How long a pass waits for a member's answer.
#[derive(Clone, Copy, Default, PartialEq)]
enum Patience {
    /// Until the other members say that it is silent.
    #[default]
    WhileHeard,
    /// For one round only, because its last call timed out.
    Brief,
    /// Until the timeout, because its last answer came after the pass had given up on it.
    Full,
}

impl Admin {
    /// Asks every member at once. Returns each answer, or why there was none.
    pub async fn observe<H>(&mut self, inventory: &Inventory<H>, security: &Security) -> Answers {
        let epoch = inventory.record.as_ref().map_or(0, |record| record.bootstrap.epoch);
        self.follow(&inventory.members);
        while let Some(finished) = self.calls.try_join_next_with_id() {
            if let Some((ordinal, Ok(_))) = self.finish(finished) {
                self.links.entry(ordinal).and_modify(|link| link.patience = Patience::Full);
            }
        }

        let mut answers = Answers::new();
        let mut awaited: Vec<Ordinal> = self.links.keys().copied().filter(|&s| !self.is_calling(s)).collect();
        while !awaited.is_empty() {
            let answering = answers.iter().filter(|(_, answer)| answer.is_ok()).map(|(ordinal, _)| ordinal);
            awaited.iter().chain(answering).for_each(|&ordinal| self.ask(ordinal, epoch, security));
            let ask_again_at = Instant::now() + ASK_AGAIN_AFTER;
            while !awaited.is_empty()
                && let Ok(Some(finished)) = timeout_at(ask_again_at, self.calls.join_next_with_id()).await
            {
                answers.extend(self.finish(finished));
                awaited.retain(|ordinal| !answers.contains_key(ordinal));
            }
            awaited.retain(|&ordinal| self.is_worth_waiting_for(ordinal, &inventory.members, &answers));
        }

        for (&ordinal, link) in &mut self.links {
            // A repeated call to a member that has answered is not needed any more.
            if answers.contains_key(&ordinal) {
                link.hang_up();
            }
            answers.entry(ordinal).or_insert_with(|| Err(NO_ANSWER.into()));
        }
        answers
    }

    /// Keeps one link for each member that has an address, and starts anew if the address has changed.
    fn follow<H>(&mut self, members: &[HostedMember<H>]) {
        let mut earlier = std::mem::take(&mut self.links);
        for HostedMember { member, address, .. } in members {
            let Some(address) = address.clone() else { continue };
            let link = match earlier.remove(&member.ordinal) {
                Some(link) if link.address == address => link,
                _ => Link { name: member.name.clone(), address, ..Link::default() },
            };
            self.links.insert(member.ordinal, link);
        }
    }

    fn is_calling(&self, ordinal: Ordinal) -> bool {
        self.links.get(&ordinal).is_some_and(|link| link.call.is_some())
    }

    /// Starts a call of Observe, unless one is under way.
    fn ask(&mut self, ordinal: Ordinal, epoch: u64, security: &Security) {
        let Some(link) = self.links.get_mut(&ordinal).filter(|link| link.call.is_none()) else { return };
        let call =
            observe(link.name.clone(), link.address.clone(), link.channel.clone(), epoch, security.clone());
        link.call = Some(self.calls.spawn(async { timeout(OBSERVE_TIMEOUT, call).await.ok() }));
    }

    /// Takes note of a call that has ended. Returns its answer, unless its link has given it up.
    fn finish(
        &mut self,
        finished: Result<(task::Id, Outcome), JoinError>,
    ) -> Option<(Ordinal, Result<Observation, String>)> {
        let (call, outcome) = finished.unwrap_or_else(|error| (error.id(), Some(Err(error.to_string()))));
        let is_its_call = |link: &Link| link.call.as_ref().is_some_and(|own| own.id() == call);
        let (&ordinal, link) = self.links.iter_mut().find(|(_, link)| is_its_call(link))?;
        link.call = None;
        link.patience = if outcome.is_some() { Patience::WhileHeard } else { Patience::Brief };
        let outcome = outcome.unwrap_or_else(|| Err(NO_ANSWER.into()));
        link.channel = outcome.as_ref().ok().map(|(channel, _)| channel.clone());
        Some((ordinal, outcome.map(|(_, observation)| observation)))
    }

    fn is_worth_waiting_for<H>(
        &self,
        ordinal: Ordinal,
        members: &[HostedMember<H>],
        answers: &Answers,
    ) -> bool {
        // A member whose repeated call is still under way may have frozen since it answered.
        let fresh = answers.iter().filter(|(witness, _)| !self.is_calling(**witness));
        let witnesses: Vec<&Observation> = fresh.filter_map(|(_, answer)| answer.as_ref().ok()).collect();
        let id = members
            .iter()
            .find(|hosted| hosted.member.ordinal == ordinal)
            .and_then(|hosted| hosted.member.id);
        self.links.get(&ordinal).is_some_and(|link| match link.patience {
            Patience::WhileHeard => !id.is_some_and(|id| is_silent_to_all(id, &witnesses)),
            Patience::Brief => false,
            Patience::Full => true,
        })
    }

    pub async fn introduce(
        &self,
        ordinal: Ordinal,
        request: admin::IntroduceRequest,
    ) -> Result<(), tonic::Status> {
        bounded(self.client(ordinal)?.introduce(request)).await
    }

    pub async fn reconfigure(
        &self,
        ordinal: Ordinal,
        request: admin::ReconfigureRequest,
    ) -> Result<(), tonic::Status> {
        bounded(self.client(ordinal)?.reconfigure(request)).await
    }

    /// The channels to the members that answered last time, by name.
    pub fn channels<H>(&self, members: &[HostedMember<H>]) -> BTreeMap<String, Channel> {
        let channel = |hosted: &HostedMember<H>| {
            Some((hosted.member.name.clone(), self.channel(hosted.member.ordinal)?))
        };
        members.iter().filter_map(channel).collect()
    }

    fn channel(&self, ordinal: Ordinal) -> Option<Channel> {
        self.links.get(&ordinal).filter(|link| link.call.is_none())?.channel.clone()
    }

    fn client(&self, ordinal: Ordinal) -> Result<Client, tonic::Status> {
        let client = self.channel(ordinal).map(Client::new);
        client.ok_or_else(|| tonic::Status::unavailable("the member has not answered"))
    }
}

impl Link {
    fn hang_up(&mut self) {
        if let Some(call) = self.call.take() {
            call.abort();
        }
    }
}

/// Whether some of these members have lost touch with the member with this id, and none of them hears it.
fn is_silent_to_all(id: MemberId, witnesses: &[&Observation]) -> bool {
    let has_lost = |witness: &&Observation| witness.silences.iter().any(|silence| silence.id == id.0);
    let mut known = witnesses.iter().flat_map(|witness| &witness.status).flat_map(|status| &status.members);
    witnesses.iter().any(has_lost) && !known.any(|member| member.id == id.0 && member.reachable)
}

async fn bounded<T>(call: impl Future<Output = Result<T, tonic::Status>>) -> Result<(), tonic::Status> {
    timeout(CALL_TIMEOUT, call).await.map_err(|_| tonic::Status::deadline_exceeded(NO_ANSWER))?.map(drop)
}

async fn observe(
    name: String,
    address: String,
    channel: Option<Channel>,
    epoch: u64,
    security: Security,
) -> Result<(Channel, Observation), String> {
    let channel = match channel {
        Some(channel) => channel,
        None => dial(&address, &security, Expect::Member(&name)).await.map_err(|e| e.to_string())?,
    };
    let answer = Client::new(channel.clone()).observe(admin::ObserveRequest { epoch }).await;
    let observation = answer.map_err(|e| e.message().to_owned())?.into_inner();
    // Without TLS, only this keeps a stale address from passing one member off as another.
    match &observation.status {
        Some(status) if status.member != name => Err(format!("{} answers at its address", status.member)),
        _ => Ok((channel, observation)),
    }
}
