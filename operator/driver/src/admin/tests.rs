//! When a pass stops waiting for a member, judged against stand-ins for the sidecars.

use frappe_api::{
    admin::{
        IntroduceRequest, IntroduceResponse, Observation, ObserveRequest, ReconfigureRequest,
        ReconfigureResponse, Silence,
        admin_server::{self, AdminServer},
    },
    v1::StatusResponse,
};
use frappe_core::MemberId;
use frappe_planner::Member;
use frappe_transport::{Seats, Security, incoming, server};
use tokio::{net::TcpListener, sync::watch};
use tonic::{Request, Response, Status};

use super::Admin;
use crate::{HostedMember, Inventory};

const WITNESS: u64 = 1;
const STRAGGLER: u64 = 2;

/// Both stand-ins follow how often the witness has been asked.
struct StandIn {
    id: u64,
    witness_calls: watch::Sender<u64>,
    /// The witness says that the straggler is silent from this call on.
    silent_from: u64,
    /// The straggler answers once the witness has been asked this often.
    answers_from: u64,
}

#[tonic::async_trait]
impl admin_server::Admin for StandIn {
    async fn observe(&self, _: Request<ObserveRequest>) -> Result<Response<Observation>, Status> {
        if self.id == WITNESS {
            self.witness_calls.send_modify(|calls| *calls += 1);
        } else {
            self.witness_calls.subscribe().wait_for(|calls| *calls >= self.answers_from).await.unwrap();
        }
        let calls = *self.witness_calls.borrow();
        let silence = (calls >= self.silent_from).then_some(Silence { id: STRAGGLER, millis: 1000 });
        Ok(Response::new(Observation {
            run: calls,
            silences: silence.into_iter().collect(),
            status: Some(StatusResponse { member: format!("kv-{}", self.id), ..Default::default() }),
            ..Default::default()
        }))
    }

    async fn introduce(&self, _: Request<IntroduceRequest>) -> Result<Response<IntroduceResponse>, Status> {
        panic!("the members are only observed")
    }

    async fn reconfigure(
        &self,
        _: Request<ReconfigureRequest>,
    ) -> Result<Response<ReconfigureResponse>, Status> {
        panic!("the members are only observed")
    }
}

async fn start(silent_from: u64, answers_from: u64) -> Inventory<()> {
    let witness_calls = watch::Sender::new(0);
    let mut members = Vec::new();
    for id in [WITNESS, STRAGGLER] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = Some(listener.local_addr().unwrap().to_string());
        let stand_in = StandIn { id, witness_calls: witness_calls.clone(), silent_from, answers_from };
        let connections = incoming(listener, Security::plaintext(), Seats::unlimited("peer"));
        tokio::spawn(server().add_service(AdminServer::new(stand_in)).serve_with_incoming(connections));
        let member =
            Member { ordinal: id, name: format!("kv-{id}"), id: Some(MemberId(id)), ..Member::default() };
        members.push(HostedMember { member, address, credentials: None, handle: () });
    }
    Inventory { record: None, next_ordinal: 3, authority: None, members, places: Vec::new() }
}

#[tokio::test]
async fn a_straggler_is_given_up_once_a_fresh_answer_says_that_it_is_silent() {
    let inventory = start(2, u64::MAX).await;
    let mut admin = Admin::default();
    let answers = admin.observe(&inventory, &Security::plaintext()).await;
    assert!(answers[&WITNESS].as_ref().unwrap().run >= 2 && answers[&STRAGGLER].is_err());
    assert!(admin.is_calling(STRAGGLER), "the pass waited until the call timed out");
}

#[tokio::test]
async fn a_straggler_that_the_others_have_not_lost_is_waited_for() {
    let inventory = start(u64::MAX, 3).await;
    let answers = Admin::default().observe(&inventory, &Security::plaintext()).await;
    assert!(answers.values().all(Result::is_ok), "{answers:?}");
}

#[tokio::test]
async fn a_straggler_that_answers_after_it_was_given_up_is_heard_in_a_later_pass() {
    let inventory = start(1, 3).await;
    let mut admin = Admin::default();
    let security = Security::plaintext();
    assert!(admin.observe(&inventory, &security).await[&STRAGGLER].is_err());
    let heard_again = async { while admin.observe(&inventory, &security).await[&STRAGGLER].is_err() {} };
    tokio::time::timeout(std::time::Duration::from_secs(60), heard_again).await.unwrap();
}
