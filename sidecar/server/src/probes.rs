//! What the kubelet and Prometheus are told: readiness and metrics, both taken through `status.rs`.
//!
//! `frappe_transport` serves the HTTP and answers for liveness, which never depends on a quorum.

use std::sync::Arc;

use frappe_api::condition;
use frappe_transport::Probed;
use tokio::sync::watch;

use crate::{active::State, buckets::archiver, metrics::MemberFigures, process::Process, status::status};

pub struct Probes {
    pub process: Arc<Process>,
    pub state: watch::Receiver<State>,
}

impl Probed for Probes {
    fn readiness(&self) -> Result<(), String> {
        let state = self.state.borrow();
        let status = status(&self.process.identity, &state);
        if status.ready {
            // `status.ready` leaves the app out, because apps wait for it before they subscribe.
            let why = state.running().and_then(|active| active.member().why_app_makes_way());
            return why.map_or(Ok(()), |why| Err(why.into()));
        }
        // An app's warning is never the reason that a member is not ready.
        let why = status.conditions.into_iter().find(|raised| raised.r#type != condition::APP_WARNING);
        Err(why.map_or("catching up, or stopping".into(), |raised| raised.message))
    }

    async fn metrics(&self) -> String {
        let certificate_expiry = self.process.security.expiry().await;
        let state = self.state.borrow();
        let figures = state.running().map(|active| {
            let mut figures = MemberFigures::of(&active.member_now());
            figures.archive = archiver::observe(active);
            figures
        });
        let status = status(&self.process.identity, &state);
        let Process { budget, .. } = &*self.process;
        let commands = state
            .running()
            .map_or_else(|| budget.share_for_commands(), |active| active.limits.commands.clone());
        self.process.metrics.render(
            &status,
            &figures.unwrap_or_default(),
            certificate_expiry,
            &self.process.ports.all(),
            &budget.shares(&commands),
        )
    }
}
