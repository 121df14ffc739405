//! Connects a command to the SQLite server of one member, in a local group or on Kubernetes.

use anyhow::{Context, Result};
use frappe_sqlite::client::Link;
use frappe_status::MemberStatus;
use tokio::net::UnixStream;

use crate::target::Target;

pub async fn connect(target: &Target, member: &MemberStatus) -> Result<Box<dyn Link>> {
    match target {
        Target::Local(_) => Ok(Box::new(connect_locally(member)?)),
        Target::Cluster(group) => Ok(Box::new(group.connect_sqlite(&member.name).await?)),
    }
}

fn connect_locally(member: &MemberStatus) -> Result<UnixStream> {
    let dir = (member.local.as_ref().and_then(|local| local.sqlite_dir.as_ref()))
        .context("the group has no replicated SQLite, because it does not run with `frappe dev --sqlite`")?;
    let stream = frappe_sqlite::connect(dir.as_ref()).with_context(|| {
        format!("cannot reach the SQLite server of {}, which listens once it has caught up", member.name)
    })?;
    stream.set_nonblocking(true)?;
    Ok(UnixStream::from_std(stream)?)
}
