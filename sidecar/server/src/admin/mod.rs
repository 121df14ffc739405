//! What the operator and the command line ask of a sidecar. This file serves `frappe.admin.v1.Admin`.

pub mod backup;
mod buckets;
mod requests;
pub mod staging;

use std::sync::Arc;

use frappe_api::admin::{admin_server::Admin, *};
use frappe_core::{BranchId, LATEST_LEVEL, MemberId, Recon, ReconError};
use frappe_member::Member;
use tonic::{Request, Response, Status};

use self::{
    requests::{from_operator, read_bootstrap, read_contacts},
    staging::Staging,
};
use crate::{
    active::Active,
    buckets::archiver,
    disk::store_status,
    sidecar::Sidecar,
    status::{describe_app, describe_state, status},
};

pub struct Service {
    pub sidecar: Arc<Sidecar>,
    pub staging: Arc<Staging>,
}

impl Service {
    fn active_in(&self, epoch: u64) -> Result<Arc<Active>, Status> {
        self.sidecar.state().running_in(epoch).cloned().map_err(Status::failed_precondition)
    }
}

fn observe<C>(member: &Member<C>) -> Observation {
    let replica = member.replica();
    let durable = replica.state();
    let silent = replica.peers().filter(|peer| !peer.alive);
    Observation {
        epoch: member.epoch(),
        branches: replica.branch_reports().into_iter().map(Into::into).collect(),
        newest_branch: replica.newest_branch().id.0,
        trunk_slot: durable.trunk_state.slot.0,
        durable_slot: replica.durable_slot().0,
        retired: durable.retired,
        stopping: member.is_stopping(),
        birth: Some(durable.bootstrap.clone().into()),
        source: replica.transfer().map_or(0, |transfer| transfer.source.0),
        fetched_bytes: replica.fetched_bytes(),
        unverified: !member.has_verified_history(),
        without_hashes: member.is_without_hashes(),
        app: describe_app(member.app_state()).into(),
        app_has_reported: member.app_has_reported(),
        speculating: member.has_speculators(),
        silences: silent
            .map(|peer| Silence { id: peer.contact.id.0, millis: peer.silent_for / 1000 })
            .collect(),
        ..Observation::default()
    }
}

#[tonic::async_trait]
impl Admin for Service {
    async fn observe(&self, request: Request<ObserveRequest>) -> Result<Response<Observation>, Status> {
        self.staging.note_recorded_epoch(from_operator(request)?.epoch);
        let (process, state) = (&self.sidecar.process, self.sidecar.state());
        let observation = state.running().map(|active| observe(&active.member_now())).unwrap_or_default();
        Ok(Response::new(Observation {
            state: describe_state(&state).into(),
            staged_epoch: self.sidecar.staged_epoch(),
            offer: self.staging.offer(),
            archive: state.running().and_then(|active| archiver::observe(active)),
            id: process.id.0,
            run: process.incarnation,
            version: env!("CARGO_PKG_VERSION").into(),
            supported_level: LATEST_LEVEL,
            status: Some(status(&process.identity, &state)),
            ..observation
        }))
    }

    async fn introduce(
        &self,
        request: Request<IntroduceRequest>,
    ) -> Result<Response<IntroduceResponse>, Status> {
        let IntroduceRequest { id, birth: bootstrap, contacts, history_in_use } = from_operator(request)?;
        if id != self.sidecar.process.id.0 {
            return Err(Status::failed_precondition(format!(
                "this is member {:016x}, not {id:016x}",
                self.sidecar.process.id
            )));
        }
        let (bootstrap, contacts) = (read_bootstrap(bootstrap)?, read_contacts(contacts)?);
        self.sidecar.join(bootstrap.clone(), history_in_use, contacts.clone()).await.map_err(store_status)?;
        self.active_in(bootstrap.epoch)?.input(|member| {
            if member.replica().state().bootstrap != bootstrap {
                return Err(Status::failed_precondition("this member's epoch began with other members"));
            }
            member.set_contacts(contacts);
            Ok(Response::new(IntroduceResponse {}))
        })
    }

    async fn reconfigure(
        &self,
        request: Request<ReconfigureRequest>,
    ) -> Result<Response<ReconfigureResponse>, Status> {
        let ReconfigureRequest {
            epoch,
            branch,
            voters,
            leader,
            leader_run: leader_incarnation,
            retire,
            contacts,
            level,
        } = from_operator(request)?;
        let contacts = read_contacts(contacts)?;
        let level = (level != 0).then_some(level);
        let recon = Recon {
            branch: BranchId(branch),
            voters: voters.into_iter().map(MemberId).collect(),
            leader: MemberId(leader),
            leader_incarnation,
            retire: retire.into_iter().map(MemberId).collect(),
            level,
        };
        let opened = self.active_in(epoch)?.input(|member| member.reconfigure(recon, contacts));
        let branch = opened.map_err(|error| match error {
            ReconError::Invalid(_) => Status::invalid_argument(error.to_string()),
            ReconError::TooManyPending => Status::resource_exhausted(error.to_string()),
            _ => Status::failed_precondition(error.to_string()),
        })?;
        tracing::info!(branch = format!("{branch:016x}"), "proposed a change of members");
        Ok(Response::new(ReconfigureResponse { branch: branch.0 }))
    }
}
