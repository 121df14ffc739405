//! A connection to the socket of a member's SQLite server, through `frappe sqlite bridge` in its container.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use anyhow::{anyhow, ensure};
use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use k8s_openapi::api::core::v1::Pod;
use kube::{
    Api,
    api::{AttachParams, AttachedProcess},
};
use serde_json::json;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf, ReadHalf, SimplexStream, WriteHalf};

use super::Group;
use crate::{errors::describe, objects::SQLITE_SERVER};

/// The client's own buffers have 1 KiB, with which each direction would move a quarter of a page at a time.
const BUFFER_BYTES: usize = 4 << 20;

/// Reads and writes fail with the bridge's last words once it has failed. Dropping this ends the bridge.
pub struct Bridge {
    stdin: WriteHalf<SimplexStream>,
    stdout: ReadHalf<SimplexStream>,
    /// Each direction has its own handle, because two tasks may wait on the halves of one bridge.
    readers_outcome: Outcome,
    writers_outcome: Outcome,
}

/// Completes when the process has ended or the connection has broken.
type Outcome = Shared<BoxFuture<'static, Result<(), String>>>;

impl Group {
    /// Fails unless the group has SQLite, the user may exec, and the member's server runs.
    pub async fn connect_sqlite(&self, member: &str) -> anyhow::Result<Bridge> {
        let name = &self.name;
        ensure!(
            self.get().await?.spec.sqlite.is_some(),
            "the group {name} has no replicated SQLite, because it was created without spec.sqlite"
        );
        // Like a port-forward, an exec needs both verbs from Kubernetes 1.35.
        for verb in ["get", "create"] {
            let exec = json!({"verb": verb, "resource": "pods", "subresource": "exec", "name": member});
            self.check_right(exec, &format!("run commands in pods ({verb} pods/exec)")).await?;
        }

        let pods = Api::<Pod>::namespaced(self.forwarding_client.clone(), &self.namespace);
        let params = AttachParams::default()
            .container(SQLITE_SERVER)
            .stdin(true)
            .max_stdin_buf_size(BUFFER_BYTES)
            .max_stdout_buf_size(BUFFER_BYTES);
        let failed = |why: String| format!("cannot reach the container {SQLITE_SERVER} of {member}: {why}");
        let started = pods.exec(member, ["frappe", "sqlite", "bridge"], &params).await;
        let mut process = started.map_err(|error| anyhow!(failed(describe(&error))))?;
        let pipes = process.stdin().zip(process.stdout());
        let (stdin, stdout) = pipes.ok_or_else(|| anyhow!(failed("it has no input or output".into())))?;
        let member = member.to_owned();
        let outcome = outcome(process)
            .map(move |outcome| outcome.map_err(|why| format!("the connection to {member} failed: {why}")));
        let outcome = outcome.boxed().shared();
        Ok(Bridge { stdin, stdout, readers_outcome: outcome.clone(), writers_outcome: outcome })
    }
}

/// Waits for the end of the process. A failure is told in its own words, or else in those of Kubernetes.
async fn outcome(mut process: AttachedProcess) -> Result<(), String> {
    let mut complaint = Vec::new();
    if let Some(mut stderr) = process.stderr() {
        let _ = stderr.read_to_end(&mut complaint).await;
    }
    let status = match process.take_status() {
        Some(status) => status.await,
        None => None,
    };
    let complaint = String::from_utf8_lossy(&complaint);
    match status {
        Some(status) if status.status.as_deref() == Some("Success") => Ok(()),
        _ if !complaint.trim().is_empty() => Err(complaint.trim().trim_start_matches("error: ").into()),
        Some(status) => Err(status.message.unwrap_or_else(|| "the bridge has failed".into())),
        None => Err(process.join().await.map_or_else(|error| error.to_string(), |()| "it was closed".into())),
    }
}

/// Unlike a poll of the future itself, this may be repeated after it has completed.
fn poll_outcome(outcome: &mut Outcome, cx: &mut Context) -> Poll<Result<(), String>> {
    let kept = outcome.clone();
    let result = ready!(outcome.poll_unpin(cx));
    *outcome = kept;
    Poll::Ready(result)
}

fn broken(why: String) -> io::Error {
    io::Error::new(io::ErrorKind::BrokenPipe, why)
}

impl AsyncRead for Bridge {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buf: &mut ReadBuf) -> Poll<io::Result<()>> {
        // Polling the outcome also drains standard error, which would otherwise hold up the output.
        let outcome = poll_outcome(&mut self.readers_outcome, cx);
        let room = buf.remaining();
        ready!(Pin::new(&mut self.stdout).poll_read(cx, buf))?;
        if room == 0 || buf.remaining() < room {
            return Poll::Ready(Ok(()));
        }
        outcome.map_err(broken)
    }
}

impl AsyncWrite for Bridge {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        // The pipe itself does not notice the end of the process: it would fill up, and then wait for ever.
        if let Poll::Ready(outcome) = poll_outcome(&mut self.writers_outcome, cx) {
            let why = outcome.err().unwrap_or_else(|| "the server has closed the connection".into());
            return Poll::Ready(Err(broken(why)));
        }
        Pin::new(&mut self.stdin).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stdin).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stdin).poll_shutdown(cx)
    }
}
