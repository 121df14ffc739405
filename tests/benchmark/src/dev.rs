//! A `frappe dev` group of three, and the command line's view of it.

use std::{net::SocketAddr, path::Path};

use anyhow::ensure;
use frappe_api::v1::{StatusRequest, StatusResponse};
use frappe_process_tests::{App, Process, eventually, frappe_binary};
use serde_json::Value;
use tokio::process::Command;

#[derive(Clone)]
pub struct Member {
    pub name: String,
    pub pid: u32,
    pub app: App,
    pub kv: SocketAddr,
}

impl Member {
    pub async fn status(&self) -> Option<StatusResponse> {
        Some(self.app.log().status(StatusRequest {}).await.ok()?.into_inner())
    }
}

/// Starts or resumes the group in `dir`. With no `app` it runs the kv example.
pub async fn start(dir: &Path, app: &[&str]) -> (Process, Vec<Member>) {
    let mut command = std::process::Command::new(frappe_binary());
    command.args(["dev", "--replicas", "3", "--dir"]).arg(dir).arg("--").args(app);
    let dev = Process::spawn(&mut command, &dir.with_extension("log"));
    (dev, eventually("the group has formed", async || members(dir).await.filter(|all| all.len() == 3)).await)
}

pub async fn frappe(dir: &Path, words: &str) -> anyhow::Result<Vec<u8>> {
    let output = Command::new(frappe_binary()).args(words.split(' ')).arg("--dir").arg(dir).output().await?;
    ensure!(output.status.success(), "frappe {words}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}

pub async fn members(dir: &Path) -> Option<Vec<Member>> {
    let status: Value = serde_json::from_slice(&frappe(dir, "status -o json").await.ok()?).ok()?;
    let member = |json: &Value| {
        // A member has its ports once it has been started.
        let pid = json["pid"].as_u64()? as u32;
        let kv = ([127, 0, 0, 1], json["appPort"].as_u64()? as u16).into();
        Some(Member {
            name: json["name"].as_str()?.into(),
            pid,
            app: App::new(json["endpoint"].as_str()?),
            kv,
        })
    };
    status["members"].as_array()?.iter().map(member).collect()
}
