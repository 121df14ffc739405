//! The connection to the sidecar, and how to wait for it when it is away.

use std::time::Duration;

use frappe_api::{CONNECTION_WINDOW_BYTES, STREAM_WINDOW_BYTES, v1::log_client::LogClient};
use tonic::transport::{Channel, Endpoint};

use crate::{Error, Failure};

pub(crate) type Client = LogClient<Channel>;

/// A client that dials on first use, and again after a break.
pub(crate) fn client(endpoint: &str) -> Result<Client, Error> {
    let uri = if endpoint.starts_with("unix:") { endpoint.to_owned() } else { format!("http://{endpoint}") };
    let has_port =
        endpoint.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
    let well_formed = !endpoint.contains("://") && (endpoint.starts_with("unix:") || has_port);
    let endpoint = Endpoint::from_shared(uri).ok().filter(|_| well_formed).ok_or_else(|| {
        Error::Stopped(format!("the sidecar's endpoint must be HOST:PORT or unix:PATH, not {endpoint:?}"))
    })?;
    let channel = endpoint
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .connect_lazy();
    Ok(LogClient::new(channel))
}

pub(crate) fn stream_ended() -> Failure {
    tonic::Status::unavailable("the sidecar ended the stream").into()
}

/// Pauses that double from 10 ms to 320 ms. The sidecar is local, so asking often costs little.
#[derive(Default)]
pub(crate) struct Backoff {
    pub failures: u32,
}

impl Backoff {
    pub async fn pause(&mut self) {
        tokio::time::sleep(Duration::from_millis(10 << self.failures.min(5))).await;
        self.failures = self.failures.saturating_add(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_malformed_endpoint_is_refused_instead_of_awaited() {
        for endpoint in ["127.0.0.1:7070", "[::1]:7070", "localhost:7070", "unix:/run/frappe"] {
            assert!(client(endpoint).is_ok(), "{endpoint}");
        }
        for endpoint in ["http://127.0.0.1:7070", "7070", ":7070", "localhost", ""] {
            assert!(client(endpoint).is_err(), "{endpoint}");
        }
    }
}
