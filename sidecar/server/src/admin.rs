//! What the operator asks of a sidecar.

use std::sync::Arc;

use frappe_api::admin::{admin_server::Admin, *};
use frappe_core::{LATEST_LEVEL, MAX_MEMBERS, Recon, ReconError, Replica};
use frappe_transport::Caller;
use tonic::{Request, Response, Status};

use crate::{
    disk::store_status,
    node::Node,
    sidecar::{Phase, Sidecar},
};

/// A group has its replacements beside it for a while.
const MAX_CONTACTS: usize = 2 * MAX_MEMBERS;

pub struct Service(pub Arc<Sidecar>);

pub fn from_operator<T>(request: Request<T>) -> Result<T, Status> {
    if !Caller::of(&request)?.is_operator() {
        return Err(Status::permission_denied("admin calls need the operator's certificate"));
    }
    Ok(request.into_inner())
}

fn checked(contacts: Vec<Contact>) -> Result<Vec<frappe_core::Contact>, Status> {
    if contacts.len() > MAX_CONTACTS {
        return Err(Status::invalid_argument(format!("a group has at most {MAX_MEMBERS} members")));
    }
    let convert =
        |Contact { id, name, address }| frappe_core::Contact { id, name, address, ..Default::default() };
    Ok(contacts.into_iter().map(convert).collect())
}

pub fn read_birth(birth: Option<Birth>) -> Result<frappe_core::Birth, Status> {
    let birth = frappe_core::Birth::from(birth.ok_or(Status::invalid_argument("the birth is missing"))?);
    birth.validate().map_err(|error| Status::invalid_argument(error.to_string()))?;
    Ok(birth)
}

fn learn(replica: &mut Replica, contacts: Vec<frappe_core::Contact>) {
    contacts.into_iter().for_each(|contact| replica.learn_contact(contact, false));
}

impl Service {
    fn node_of(&self, epoch: u64) -> Result<Arc<Node>, Status> {
        let why = match self.0.phase() {
            Phase::Active(node) if node.epoch == epoch => return Ok(node),
            Phase::Active(node) => format!("this member belongs to epoch {}, not {epoch}", node.epoch),
            Phase::Blank => "this member is blank".into(),
            Phase::Fenced(epoch) => format!("this member is fenced by epoch {epoch}"),
            Phase::Damaged(why) => format!("this member is damaged: {why}"),
        };
        Err(Status::failed_precondition(why))
    }
}

fn observe(node: &Node) -> Observation {
    let state = node.lock();
    let (replica, durable) = (&state.replica, state.replica.state());
    let silent = replica.peers().filter(|peer| !peer.alive);
    Observation {
        epoch: node.epoch,
        branches: replica.branch_reports().into_iter().map(Into::into).collect(),
        newest_branch: replica.newest_branch().id,
        trunk_slot: durable.ledger.slot,
        durable_slot: replica.durable_slot(),
        retired: durable.retired,
        stopping: state.stopping,
        birth: Some(durable.birth.clone().into()),
        source: replica.transfer().map_or(0, |transfer| transfer.source),
        fetched_bytes: replica.fetched_bytes(),
        speculating: state.speculators > 0,
        silences: silent
            .map(|peer| Silence { id: peer.contact.id, millis: peer.silent_for / 1000 })
            .collect(),
        ..Observation::default()
    }
}

#[tonic::async_trait]
impl Admin for Service {
    async fn observe(&self, request: Request<ObserveRequest>) -> Result<Response<Observation>, Status> {
        self.0.staging.recorded_epoch.send_replace(from_operator(request)?.epoch);
        let phase = self.0.phase();
        let observation =
            if let Phase::Active(node) = &phase { observe(node) } else { Observation::default() };
        Ok(Response::new(Observation {
            state: phase.state().into(),
            staged_epoch: self.0.staged_epoch(),
            offer: self.0.offer(),
            id: self.0.id,
            run: self.0.run,
            version: env!("CARGO_PKG_VERSION").into(),
            supported_level: LATEST_LEVEL,
            status: Some(self.0.status()),
            ..observation
        }))
    }

    async fn introduce(
        &self,
        request: Request<IntroduceRequest>,
    ) -> Result<Response<IntroduceResponse>, Status> {
        let IntroduceRequest { id, birth, contacts, history_in_use } = from_operator(request)?;
        if id != self.0.id {
            return Err(Status::failed_precondition(format!(
                "this is member {:016x}, not {id:016x}",
                self.0.id
            )));
        }
        let (birth, contacts) = (read_birth(birth)?, checked(contacts)?);
        self.0.join(birth.clone(), history_in_use, contacts.clone()).await.map_err(store_status)?;
        self.node_of(birth.epoch)?.input(|state| {
            if state.replica.state().birth != birth {
                return Err(Status::failed_precondition("this member's epoch began with other members"));
            }
            state.replica.forget(|id| contacts.iter().all(|contact| contact.id != id));
            learn(&mut state.replica, contacts);
            Ok(Response::new(IntroduceResponse {}))
        })
    }

    async fn reconfigure(
        &self,
        request: Request<ReconfigureRequest>,
    ) -> Result<Response<ReconfigureResponse>, Status> {
        let ReconfigureRequest { epoch, branch, voters, leader, leader_run, retire, contacts, level } =
            from_operator(request)?;
        let contacts = checked(contacts)?;
        let opened = self.node_of(epoch)?.input(|state| {
            learn(&mut state.replica, contacts);
            let level = (level != 0).then_some(level);
            state.replica.reconfigure(Recon { branch, voters, leader, leader_run, retire, level })
        });
        let branch = opened.map_err(|error| match error {
            ReconError::Invalid(_) => Status::invalid_argument(error.to_string()),
            ReconError::TooManyPending => Status::resource_exhausted(error.to_string()),
            _ => Status::failed_precondition(error.to_string()),
        })?;
        tracing::info!(branch = format!("{branch:016x}"), "proposed a change of members");
        Ok(Response::new(ReconfigureResponse { branch }))
    }
}
