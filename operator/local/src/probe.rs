//! Asks an app over HTTP whether it is ready, as a kubelet's `httpGet` probe does.

use std::{
    future::poll_fn,
    net::Ipv4Addr,
    pin::Pin,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use http::{Request, StatusCode, header, uri::PathAndQuery};
use hyper::body::{Body, Incoming};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{net::TcpStream, sync::Notify, time::timeout};

use crate::{ports, process::Supervised};

/// Probes of an app that does not listen cost nothing. The others may each put a line into its log.
const PAUSE_WHILE_CLOSED: Duration = Duration::from_millis(50);
const PAUSE_WHILE_NOT_READY: Duration = Duration::from_millis(500);
const PAUSE_WHILE_READY: Duration = Duration::from_secs(2);

/// One failed probe counts, so this allows for a busy machine.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

/// The body says nothing, but an app whose answer is not read may log a broken pipe.
const BODY_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Verdict {
    /// Nothing listens on the port.
    #[default]
    Closed,
    /// It says how the app failed the probe, as in "answers GET /ready with 404 Not Found".
    NotReady(String),
    Ready,
}

/// The latest verdict, and the start of the app's run that it is about.
#[derive(Clone, Default)]
pub struct HttpProbe(Arc<Mutex<Option<(Instant, Verdict)>>>);

pub fn check_path(path: &str) -> Result<()> {
    let is_whole = path.parse::<PathAndQuery>().is_ok_and(|parsed| parsed == path);
    ensure!(path.starts_with('/') && is_whole, "{path:?} is not the path of a URL, such as /ready");
    Ok(())
}

impl HttpProbe {
    /// Probes until the app is stopped. `changed` is notified of each new verdict.
    pub fn start(member: &str, mut app: Supervised, port: u16, path: &str, changed: Arc<Notify>) -> Self {
        let probe = Self::default();
        let (latest, member, path) = (probe.clone(), member.to_owned(), path.to_owned());
        tokio::spawn(async move {
            while !app.state().stopped {
                let mut pause = PAUSE_WHILE_READY;
                if let Some((_, run)) = app.state().running {
                    let verdict = ask(port, &path).await;
                    pause = match verdict {
                        Verdict::Closed => PAUSE_WHILE_CLOSED,
                        Verdict::NotReady(_) => PAUSE_WHILE_NOT_READY,
                        Verdict::Ready => PAUSE_WHILE_READY,
                    };
                    if verdict != latest.verdict(run) {
                        if let Verdict::NotReady(how) = &verdict {
                            tracing::info!("the app of {member} is not ready: it {how}");
                        }
                        *latest.0.lock() = Some((run, verdict));
                        changed.notify_one();
                    }
                }
                let _ = timeout(pause, app.changed()).await;
            }
        });
        probe
    }

    /// What holds for the run that started then. A verdict on an earlier run says nothing about it.
    pub fn verdict(&self, run: Instant) -> Verdict {
        self.0.lock().clone().filter(|latest| latest.0 == run).map(|latest| latest.1).unwrap_or_default()
    }
}

async fn ask(port: u16, path: &str) -> Verdict {
    let attempt = async {
        let Ok(stream) = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await else {
            return Verdict::Closed;
        };
        match get(stream, port, path).await {
            Ok(status) if status.is_success() || status.is_redirection() => Verdict::Ready,
            Ok(status) => Verdict::NotReady(format!("answers GET {path} with {status}")),
            Err(error) => Verdict::NotReady(format!("gives no HTTP answer to GET {path}: {error}")),
        }
    };
    let late = |_| Verdict::NotReady(format!("does not answer GET {path} within {ANSWER_TIMEOUT:?}"));
    timeout(ANSWER_TIMEOUT, attempt).await.unwrap_or_else(late)
}

async fn get(stream: TcpStream, port: u16, path: &str) -> Result<StatusCode> {
    let request = Request::get(path)
        .header(header::HOST, ports::address(port))
        .header(header::USER_AGENT, "frappe-probe")
        .header(header::CONNECTION, "close")
        .body(String::new())?;
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let exchange = async move {
        let response = sender.send_request(request).await?;
        let status = response.status();
        let _ = timeout(BODY_TIMEOUT, discard(response.into_body())).await;
        Ok(status)
    };
    // The connection ends once the exchange has, and its errors show in the exchange.
    tokio::join!(exchange, connection).0
}

async fn discard(mut body: Incoming) {
    while let Some(Ok(_)) = poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await {}
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
        net::TcpListener,
    };

    use super::*;

    async fn verdict_on(answer: &str) -> Verdict {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let serve = async {
            let mut lines = BufReader::new(listener.accept().await.unwrap().0).lines();
            assert_eq!(lines.next_line().await.unwrap().unwrap(), "GET /up?deep=1 HTTP/1.1");
            while !lines.next_line().await.unwrap().unwrap().is_empty() {}
            lines.get_mut().write_all(answer.as_bytes()).await.unwrap();
            // The connection stays open.
            lines
        };
        tokio::join!(ask(listener.local_addr().unwrap().port(), "/up?deep=1"), serve).0
    }

    #[tokio::test]
    async fn a_status_from_200_to_399_is_ready_even_if_its_body_never_ends() {
        assert_eq!(verdict_on("HTTP/1.1 204 No Content\r\n\r\n").await, Verdict::Ready);
        assert_eq!(verdict_on("HTTP/1.0 302 Found\r\n\r\nand so on").await, Verdict::Ready);
        assert_eq!(
            verdict_on("HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n").await,
            Verdict::NotReady("answers GET /up?deep=1 with 404 Not Found".into())
        );
        let other_protocol = verdict_on("-ERR unknown command\r\n").await;
        assert!(matches!(other_protocol, Verdict::NotReady(how) if how.contains("no HTTP answer")));
    }

    #[test]
    fn only_the_path_of_a_url_is_taken() {
        for path in ["", "ready", "*", "/a b", "/a\r\nb", "/a#b", "http://localhost/ready"] {
            assert!(check_path(path).is_err(), "{path:?}");
        }
        assert!(check_path("/").is_ok() && check_path("/health/ready?deep=1").is_ok());
    }
}
