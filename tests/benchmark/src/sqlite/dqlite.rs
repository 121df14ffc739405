//! A dqlite cluster of three voters, with default settings and no TLS.
//!
//! The nodes are `dqlite-demo` and the shell is `dqlite`, both of Debian's package go-dqlite. The demo's own
//! HTTP API stays idle, since the workload talks to the leader's database port.

use std::{fs, net::SocketAddr};

use anyhow::{Context, ensure};
use frappe_process_tests::{Network, Process, until};
use tempfile::TempDir;
use tokio::process::Command;

const NODES: usize = 3;
const DATABASE_PORT: u16 = 19001;
const HTTP_PORT: u16 = 18001;

pub struct Dqlite {
    nodes: Vec<Process>,
    network: Network,
    dir: TempDir,
}

impl Dqlite {
    /// Fails with advice if its programs are missing.
    pub async fn find() -> anyhow::Result<()> {
        for program in ["dqlite-demo", "dqlite"] {
            let advice = || format!("cannot run {program}; install go-dqlite, or give --no-dqlite");
            let help = Command::new(program).arg("--help").output().await.with_context(advice)?;
            ensure!(help.status.success(), advice());
        }
        Ok(())
    }

    pub async fn start() -> anyhow::Result<Self> {
        let mut dqlite = Self { nodes: Vec::new(), network: Network::claim(), dir: tempfile::tempdir()? };
        for node in 0..NODES {
            dqlite.spawn(node)?;
            until("a dqlite node has joined", async || dqlite.roles().await.len() > node).await;
        }
        // Nodes join as spares, and with spares a commit would need the leader's disk alone.
        until("every dqlite node votes", async || dqlite.roles().await == ["voter"; NODES]).await;
        Ok(dqlite)
    }

    pub fn address(&self, node: usize) -> SocketAddr {
        (self.network.host(node), DATABASE_PORT).into()
    }

    fn spawn(&mut self, node: usize) -> anyhow::Result<()> {
        let dir = self.dir.path().join(node.to_string());
        fs::create_dir(&dir)?;
        let mut command = std::process::Command::new("dqlite-demo");
        command.arg("--dir").arg(&dir).arg(format!("--db={}", self.address(node)));
        command.arg(format!("--api={}:{HTTP_PORT}", self.network.host(node)));
        command.args((node > 0).then(|| format!("--join={}", self.address(0))));
        self.nodes.push(Process::spawn(&mut command, &dir.with_extension("log")));
        Ok(())
    }

    /// Each node's role, or none while the cluster does not answer.
    async fn roles(&self) -> Vec<String> {
        let mut shell = Command::new("dqlite");
        shell.arg(format!("--servers={}", self.address(0))).args(["demo", ".cluster"]).kill_on_drop(true);
        let printed = shell.output().await.map(|output| output.stdout).unwrap_or_default();
        // A line holds a node's id, address and role, with bars between them.
        let role = |line: &str| Some(line.rsplit_once('|')?.1.to_owned());
        String::from_utf8_lossy(&printed).lines().filter_map(role).collect()
    }
}
