//! What the kubelet is told. Liveness never depends on a quorum.

use frappe_transport::Probed;

use crate::sidecar::{Phase, Sidecar};

impl Sidecar {
    pub fn is_ready(&self) -> bool {
        matches!(self.phase(), Phase::Active(node) if node.lock().is_ready())
    }
}

impl Probed for Sidecar {
    fn readiness(&self) -> Result<(), String> {
        if self.is_ready() {
            return Ok(());
        }
        let why = self.status().conditions.into_iter().next().map(|condition| condition.message);
        Err(why.unwrap_or("catching up, or stopping".into()))
    }

    async fn metrics(&self) -> String {
        self.scrape().await
    }
}
