//! The Lease by which one of several operators acts.
//!
//! The library holds and renews it. But a standby that only used the library would sleep until the Lease expires,
//! even if it were given up sooner. So a standby reads the Lease itself, and calls the library once it is free.

use std::time::Duration;

use anyhow::Context;
use k8s_openapi::{
    api::coordination::v1::Lease,
    jiff::{SignedDuration, Timestamp},
};
use kube::{Api, Client};
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder, LeaseManagerError};
use tokio::{
    sync::watch,
    task::JoinHandle,
    time::{sleep, timeout},
};

use crate::errors::describe;

pub const LEASE_SECONDS: u64 = 15;
/// The holder renews the Lease this long before it would expire.
const GRACE_SECONDS: u64 = 8;
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_secs(1);

pub struct Candidate {
    client: Client,
    name: String,
    identity: String,
    renewal: Option<JoinHandle<Result<LeaseManager, LeaseManagerError>>>,
}

impl Candidate {
    pub fn new(client: Client, name: &str, identity: &str) -> Self {
        Self { client, name: name.into(), identity: identity.into(), renewal: None }
    }

    /// Waits until this operator holds the Lease. It is renewed for as long as the receiver is kept, which turns
    /// false if it is lost.
    pub async fn acquire(&mut self) -> anyhow::Result<watch::Receiver<bool>> {
        loop {
            self.released().await;
            self.until_taken_is(false).await;
            let manager = LeaseManagerBuilder::new(self.client.clone(), &self.name)
                .with_namespace(self.client.default_namespace())
                .with_identity(&self.identity)
                .with_duration(LEASE_SECONDS)
                .with_grace(GRACE_SECONDS);
            let manager =
                manager.build().await.with_context(|| format!("cannot use the Lease {}", self.name))?;
            let (mut held, renewal) = manager.watch().await;
            self.renewal = Some(renewal);
            let has_won = tokio::select! {
                won = held.wait_for(|&held| held) => won.is_ok(),
                () = self.until_taken_is(true) => false,
            };
            if has_won {
                return Ok(held);
            }
        }
    }

    /// Once the receiver is dropped, the renewal gives the Lease up. This waits for that.
    pub async fn released(&mut self) {
        if let Some(renewal) = self.renewal.take() {
            let _ = timeout(RELEASE_TIMEOUT, renewal).await;
        }
    }

    /// Waits until another operator holds the Lease, or until none does.
    async fn until_taken_is(&self, awaited: bool) {
        let leases = Api::<Lease>::default_namespaced(self.client.clone());
        loop {
            match leases.get_opt(&self.name).await {
                Ok(lease) if lease.as_ref().is_some_and(|lease| self.is_taken(lease)) == awaited => return,
                Ok(_) => {}
                // The library fails too, and that ends the operator with the reason.
                Err(kube::Error::Api(status)) if status.code == 403 && !awaited => return,
                Err(error) => tracing::warn!("cannot read the Lease {}: {}", self.name, describe(&error)),
            }
            sleep(LOOK_EVERY).await;
        }
    }

    fn is_taken(&self, lease: &Lease) -> bool {
        let spec = lease.spec.clone().unwrap_or_default();
        let lasts = SignedDuration::from_secs(spec.lease_duration_seconds.unwrap_or(0).into());
        spec.holder_identity.is_some_and(|holder| holder != self.identity)
            && spec.renew_time.is_some_and(|renewed| Timestamp::now().duration_since(renewed.0) < lasts)
    }
}
