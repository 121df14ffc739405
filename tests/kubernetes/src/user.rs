//! A person at a terminal: a folder, a kubeconfig whose namespace is the site's, and the runbook.

use std::{fs, path::Path};

use kube::config::Kubeconfig;
use tokio::process::Command;

use crate::{
    Site,
    cluster::{self, command, output, run},
};

impl Site {
    /// Where commands run.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Sets a variable for the runbook's commands.
    pub fn export(&self, name: &str, value: &str) {
        self.variables.lock().insert(name.into(), value.into());
    }

    /// As the cluster's administrator, or as a user with only the rights that RBAC gives to that name.
    fn terminal(&self, script: &str, user: Option<&str>) -> Command {
        let mut config = Kubeconfig::read_from(cluster::kubeconfig()).unwrap();
        for context in config.contexts.iter_mut().filter_map(|named| named.context.as_mut()) {
            context.namespace = Some(self.namespace.clone());
        }
        for credentials in config.auth_infos.iter_mut().filter_map(|named| named.auth_info.as_mut()) {
            credentials.impersonate = user.map(Into::into);
        }
        let file = self.dir().join(format!("{}.kubeconfig", fastrand::u64(..)));
        fs::write(&file, serde_json::to_string(&config).unwrap()).unwrap();
        let mut bash = command("bash");
        bash.env("KUBECONFIG", file)
            .env("PATH", cluster::path_with_frappe())
            .envs(self.variables.lock().clone());
        bash.current_dir(self.dir()).args(["-ec", script]);
        bash
    }

    pub async fn try_frappe(&self, line: &str, user: Option<&str>) -> Result<String, String> {
        output(&mut self.terminal(&format!("frappe {line} --group kv"), user), "").await
    }

    /// Runs the block of docs/backup.md that follows `<!-- tested on Kubernetes: STEP -->`.
    pub async fn runbook_as(&self, step: &str, user: Option<&str>) -> String {
        let page = fs::read_to_string(cluster::repository().join("docs/backup.md")).unwrap();
        let found = page.split_once(&format!("<!-- tested on Kubernetes: {step} -->\n```sh\n"));
        let script =
            found.unwrap_or_else(|| panic!("the runbook has no {step}")).1.split_once("```").unwrap().0;
        run(&mut self.terminal(script, user)).await
    }

    pub async fn runbook(&self, step: &str) -> String {
        self.runbook_as(step, None).await
    }
}
