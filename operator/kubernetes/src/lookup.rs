//! The `frappe.v1.Lookup` service: where a group's members are, from the cache alone.
//!
//! Every replica of the operator serves it. It needs no credentials, because the group's Services
//! tell anyone in the cluster the same.

use std::sync::Arc;

use frappe_api::v1::{
    MemberAddress, ResolveRequest, ResolveResponse,
    lookup_server::{self, LookupServer},
};
use frappe_transport::Security;
use futures::{StreamExt, stream::BoxStream};
use kube::ResourceExt;
use tokio::{
    net::TcpListener,
    sync::{Semaphore, watch},
};
use tonic::{Request, Response, Status};

use crate::{
    cache::{Cache, Key, Objects},
    host::members,
    objects::{PEER_PORT, label},
};

const MAX_WATCHERS: usize = 4096;
/// A request holds two names.
const MAX_REQUEST_BYTES: usize = 1024;

struct Lookup {
    cache: Arc<Cache>,
    watchers: Arc<Semaphore>,
}

pub async fn serve(listener: TcpListener, cache: Arc<Cache>) -> anyhow::Result<()> {
    let lookup = LookupServer::new(Lookup { cache, watchers: Arc::new(Semaphore::new(MAX_WATCHERS)) });
    let server = frappe_transport::server().add_service(lookup.max_decoding_message_size(MAX_REQUEST_BYTES));
    let seats = frappe_transport::Seats::unlimited("lookup");
    Ok(server.serve_with_incoming(frappe_transport::incoming(listener, Security::plaintext(), seats)).await?)
}

fn not_found() -> Status {
    Status::not_found("there is no such ReplicationGroup in the namespaces that this operator watches")
}

fn answer(objects: &Objects) -> Result<ResolveResponse, Status> {
    let resource = objects.resource().ok_or_else(not_found)?;
    let reported = resource.0.as_ref().ok().and_then(|resource| resource.status.as_ref()?.leader.as_ref());
    let mut response = ResolveResponse::default();
    for (name, pod) in objects.pods.iter().filter(|(_, pod)| pod.labels().contains_key(label::MEMBER)) {
        let Some(address) = members::address(pod) else { continue };
        let ready = members::is_ready(pod);
        // While the lead moves, two pods have the label.
        let is_best_guess = response.leader.is_empty() || reported == Some(name);
        if ready && is_best_guess && pod.labels().get(label::ROLE).is_some_and(|role| role == "leader") {
            response.leader.clone_from(name);
        }
        let name = name.clone();
        let host = address.to_string();
        response.members.push(MemberAddress { name, host, peer_port: PEER_PORT.into(), ready });
    }
    Ok(response)
}

impl Lookup {
    fn find(&self, request: Request<ResolveRequest>) -> Result<watch::Receiver<Objects>, Status> {
        let ResolveRequest { namespace, name } = request.into_inner();
        if !self.cache.is_filled() {
            return Err(Status::unavailable("the operator is starting"));
        }
        self.cache.subscribe(&Key { namespace, name }).ok_or_else(not_found)
    }
}

#[tonic::async_trait]
impl lookup_server::Lookup for Lookup {
    type WatchStream = BoxStream<'static, Result<ResolveResponse, Status>>;

    async fn resolve(&self, request: Request<ResolveRequest>) -> Result<Response<ResolveResponse>, Status> {
        let objects = self.find(request)?;
        answer(&objects.borrow()).map(Response::new)
    }

    async fn watch(&self, request: Request<ResolveRequest>) -> Result<Response<Self::WatchStream>, Status> {
        let objects = self.find(request)?;
        let permit = self.watchers.clone().try_acquire_owned().map_err(|_| {
            Status::resource_exhausted(format!("there are {MAX_WATCHERS} watchers already; use Resolve"))
        })?;
        // Nothing is queued: a slow watcher gets the latest answer whenever it reads.
        let answers =
            futures::stream::try_unfold((objects, None, permit), |(mut objects, last, permit)| async move {
                loop {
                    let next = answer(&objects.borrow_and_update())?;
                    if last.as_ref() != Some(&next) {
                        return Ok(Some((next.clone(), (objects, Some(next), permit))));
                    }
                    objects.changed().await.map_err(|_| not_found())?;
                }
            });
        Ok(Response::new(answers.boxed()))
    }
}
