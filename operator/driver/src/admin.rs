//! The operator's end of each member's Admin service.
//!
//! A connection is kept only while its calls succeed, so a member that has moved, or a proxy that
//! holds a dead connection open, costs one missed answer.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use frappe_api::{
    admin::{self, Observation, admin_client::AdminClient},
    condition::{DISK_FULL, DISK_STALLED},
};
use frappe_planner::{Heard, Offer, Serial, State};
use frappe_transport::{Expect, Security, dial};
use futures::future::join_all;
use tokio::time::timeout;
use tonic::transport::Channel;

use crate::{Inventory, Seat};

/// A member that takes longer to say how it is counts as silent.
const OBSERVE_TIMEOUT: Duration = Duration::from_secs(2);

/// A member that has just let the timeout pass gets only this long, except every [`PATIENT_EVERY`]:
/// otherwise one frozen member would slow down every step of its own replacement.
const HASTY_TIMEOUT: Duration = Duration::from_millis(300);
const PATIENT_EVERY: Duration = Duration::from_secs(5);

/// The other calls may wait for a disk.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);

type Client = AdminClient<Channel>;

#[derive(Default)]
pub struct Admin {
    /// With the address that each was dialled at.
    clients: BTreeMap<Serial, (String, Channel)>,
    /// When each silent member last let the full timeout pass.
    timed_out: BTreeMap<Serial, Instant>,
}

impl Admin {
    /// Asks every member at once. Returns each answer, or why there was none.
    pub async fn observe<H>(
        &mut self,
        inventory: &Inventory<H>,
        security: &Security,
    ) -> BTreeMap<Serial, Result<Observation, String>> {
        let epoch = inventory.record.as_ref().map_or(0, |record| record.birth.epoch);
        let mut kept = std::mem::take(&mut self.clients);
        self.timed_out.retain(|_, at| at.elapsed() < PATIENT_EVERY);
        let mut calls = Vec::new();
        for seat in &inventory.seats {
            let (serial, Some(address)) = (seat.member.serial, seat.address.clone()) else { continue };
            let client = kept.remove(&serial).filter(|(old, _)| *old == address).map(|(_, client)| client);
            let limit = if self.timed_out.contains_key(&serial) { HASTY_TIMEOUT } else { OBSERVE_TIMEOUT };
            let name = seat.member.name.clone();
            calls.push(async move {
                let answer = timeout(limit, observe(&name, &address, client, epoch, security)).await;
                (serial, address, answer)
            });
        }
        let mut answers = BTreeMap::new();
        for (serial, address, answer) in join_all(calls).await {
            let answer = answer.unwrap_or_else(|_| {
                self.timed_out.entry(serial).or_insert_with(Instant::now);
                Err("no answer in time".into())
            });
            let answer = answer.map(|(client, observation)| {
                self.timed_out.remove(&serial);
                self.clients.insert(serial, (address, client));
                observation
            });
            answers.insert(serial, answer);
        }
        answers
    }

    pub async fn introduce(
        &self,
        serial: Serial,
        request: admin::IntroduceRequest,
    ) -> Result<(), tonic::Status> {
        bounded(self.client(serial)?.introduce(request)).await
    }

    pub async fn reconfigure(
        &self,
        serial: Serial,
        request: admin::ReconfigureRequest,
    ) -> Result<(), tonic::Status> {
        bounded(self.client(serial)?.reconfigure(request)).await
    }

    /// To the members that answered last time, by name.
    pub fn channels<H>(&self, seats: &[Seat<H>]) -> BTreeMap<String, Channel> {
        let channel = |seat: &Seat<H>| {
            Some((seat.member.name.clone(), self.clients.get(&seat.member.serial)?.1.clone()))
        };
        seats.iter().filter_map(channel).collect()
    }

    fn client(&self, serial: Serial) -> Result<Client, tonic::Status> {
        let client = self.clients.get(&serial).map(|(_, channel)| Client::new(channel.clone()));
        client.ok_or_else(|| tonic::Status::unavailable("the member has not answered"))
    }
}

async fn bounded<T>(call: impl Future<Output = Result<T, tonic::Status>>) -> Result<(), tonic::Status> {
    timeout(CALL_TIMEOUT, call)
        .await
        .map_err(|_| tonic::Status::deadline_exceeded("no answer in time"))?
        .map(drop)
}

async fn observe(
    name: &str,
    address: &str,
    channel: Option<Channel>,
    epoch: u64,
    security: &Security,
) -> Result<(Channel, Observation), String> {
    let channel = match channel {
        Some(channel) => channel,
        None => dial(address, security, Expect::Member(name)).await.map_err(|e| e.to_string())?,
    };
    let answer = Client::new(channel.clone()).observe(admin::ObserveRequest { epoch }).await;
    let observation = answer.map_err(|e| e.message().to_owned())?.into_inner();
    // Without TLS, only this keeps a stale address from passing one member off as another.
    match &observation.status {
        Some(status) if status.member != name => Err(format!("{} answers at its address", status.member)),
        _ => Ok((channel, observation)),
    }
}

/// `None` for a member in a state that this version does not know.
pub fn heard(observation: &Observation) -> Option<Heard> {
    let state = match observation.state() {
        admin::State::Blank => State::Blank,
        admin::State::Active => State::Active,
        admin::State::Fenced => State::Fenced,
        admin::State::Damaged => State::Damaged,
        admin::State::Unspecified => return None,
    };
    let status = observation.status.as_ref()?;
    let failing_disk =
        status.conditions.iter().any(|c| matches!(c.r#type.as_str(), DISK_FULL | DISK_STALLED));
    Some(Heard {
        id: observation.id,
        run: observation.run,
        state,
        birth: observation.birth.clone().map(Into::into),
        staged_epoch: observation.staged_epoch,
        offer: observation.offer.as_ref().and_then(read_offer),
        branches: observation.branches.iter().cloned().map(Into::into).collect(),
        durable_slot: observation.durable_slot,
        reaches: status.members.iter().filter(|member| member.reachable).map(|member| member.id).collect(),
        ready: status.ready,
        retired: observation.retired,
        impaired: observation.stopping || failing_disk,
    })
}

fn read_offer(offer: &admin::Offer) -> Option<Offer> {
    let admin::Offer { birth, replaces, only_without_quorum, given_up } = offer.clone();
    Some(Offer { birth: birth?.into(), replaces, only_without_quorum, given_up })
}
