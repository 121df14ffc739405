//! Addresses are hints. After the bootstrap, no test here introduces anyone to a member that is lost.

use std::{io::Error, net::SocketAddr};

use frappe_api::v1::{
    MemberAddress, ResolveRequest, ResolveResponse, Role,
    lookup_server::{Lookup, LookupServer},
};
use frappe_process_tests::{Group, Load, Setup};
use futures::stream::{self, BoxStream, StreamExt};
use tokio::net::TcpListener;
use tokio_stream::wrappers::TcpListenerStream;
use tonic::{Request, Response, Status, transport::Server};

use crate::membership::role;

async fn assert_serves_everywhere(group: &Group, before: u64) {
    for (member, position) in group.members.iter().filter(|member| member.sidecar.is_some()).zip(before + 1..)
    {
        assert_eq!(member.app().propose("found").await.position, position);
    }
}

#[tokio::test]
async fn a_member_that_slept_through_several_changes_finds_the_new_leader() {
    let mut group = Setup::voters(3).start().await;
    group[2].kill();
    for _ in 0..3 {
        group.add().await;
    }
    for cohort in [[3, 0, 1], [4, 3, 1], [5, 4, 3]] {
        group.reconfigure(&cohort).await;
        group[3].app().propose("missed").await;
    }
    // Of all that it knew, only an idle member is left.
    group[0].kill();
    group[2].start().await;
    group[2]
        .status_until("it has found out", |status| role(status) == Some(Role::Idle) && status.ready)
        .await;
    assert_serves_everywhere(&group, 3).await;
}

#[tokio::test]
async fn the_group_forms_again_when_its_members_swap_addresses() {
    let mut group = Setup::voters(3).tls().start().await;
    group[0].app().propose("before").await;
    for member in 0..3 {
        group[member].host = group.network.host((member + 1) % 3);
    }
    group.restart_all().await;
    assert_serves_everywhere(&group, 1).await;
}

#[tokio::test]
async fn the_group_forms_again_on_new_addresses_through_one_seed() {
    let mut group = Setup::voters(3).tls().start().await;
    group[0].app().propose("before").await;
    for member in 0..3 {
        group[member].host = group.network.host(10 + member);
        let seed = format!("--seed={}", group[0].peer_address());
        group[member].flags.push(seed);
    }
    group.restart_all().await;
    assert_serves_everywhere(&group, 1).await;
}

/// Stands in for the operator's lookup service.
struct Directory(ResolveResponse);

#[tonic::async_trait]
impl Lookup for Directory {
    type WatchStream = BoxStream<'static, Result<ResolveResponse, Status>>;

    async fn resolve(&self, request: Request<ResolveRequest>) -> Result<Response<ResolveResponse>, Status> {
        let known = request.into_inner() == ResolveRequest { namespace: "shop".into(), name: "kv".into() };
        known.then(|| Response::new(self.0.clone())).ok_or_else(|| Error::other("no such group").into())
    }

    async fn watch(&self, request: Request<ResolveRequest>) -> Result<Response<Self::WatchStream>, Status> {
        Ok(self
            .resolve(request)
            .await?
            .map(|answer| stream::iter([Ok(answer)]).chain(stream::pending()).boxed()))
    }
}

#[tokio::test]
async fn the_group_forms_again_on_new_addresses_through_the_lookup_service() {
    let mut group = Setup::voters(3).named("kv.shop").tls().start().await;
    let listener = TcpListener::bind((group.network.host(20), 0)).await.unwrap();
    let mut answer = ResolveResponse::default();
    for member in 0..3 {
        group[member].host = group.network.host(10 + member);
        group[member].flags.push(format!("--lookup={}", listener.local_addr().unwrap()));
        let address: SocketAddr = group[member].peer_address().parse().unwrap();
        let (name, host) = (group[member].name.clone(), address.ip().to_string());
        answer.members.push(MemberAddress { name, host, peer_port: address.port().into(), ready: false });
    }
    let service = LookupServer::new(Directory(answer));
    tokio::spawn(Server::builder().serve_with_incoming(service, TcpListenerStream::new(listener)));
    group.restart_all().await;
    assert_serves_everywhere(&group, 0).await;
}

#[tokio::test]
async fn an_address_that_passes_to_another_group_mixes_nothing_up() {
    // The hardest case: no TLS, and the same names. Only the epochs and the ids differ.
    let (mut ours, mut theirs) = (Setup::voters(3).start().await, Setup::voters(3).start().await);
    theirs[0].app().propose("theirs").await;
    let mut load = Load::start(ours[0].app(), 100);
    ours[2].kill();
    theirs[2].host = ours[2].host;
    theirs[2].start().await;
    theirs[2].app().propose("still theirs").await;
    let gone = |member: &frappe_api::v1::Member| member.name == "m2" && !member.reachable;
    ours[0].status_until("it misses its own m2", |status| status.members.iter().any(gone)).await;
    load.progress().await;

    ours[2].host = ours.network.host(10);
    ours[2].start().await;
    load.verify(&ours).await;
    assert_eq!(theirs.history().await, ["theirs", "still theirs"]);
    assert_eq!(theirs[2].status().await.members.len(), 3);
}

#[tokio::test]
async fn members_dial_again_when_a_proxy_keeps_dead_connections_open() {
    let group = Setup::voters(3).proxied().start().await;
    let mut load = Load::start(group[1].app(), 100);
    load.progress().await;
    group.network.abandon_connections();
    load.verify(&group).await;
}
