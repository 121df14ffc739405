//! What a member runs: the local counterpart of a pod template.

use std::{
    env,
    path::{Path, PathBuf},
    sync::Arc,
};

use crate::{
    App, Screen,
    entry::{APP_LOG, Entry, SIDECAR_LOG},
    ports,
    process::ProcessSpec,
};

pub struct Template {
    pub group: String,
    /// The `frappe` binary.
    pub frappe: PathBuf,
    pub sidecar_args: Vec<String>,
    pub app: Option<App>,
    /// Where apps are probed over HTTP. Without it, an app is ready once it listens.
    pub ready_path: Option<String>,
    /// Where the apps' output is shown.
    pub screen: Option<Arc<dyn Screen>>,
}

impl Template {
    /// How to run the member's sidecar and its app. `root` is the group's folder.
    pub fn process_specs(&self, root: &Path, entry: &Entry) -> (ProcessSpec, ProcessSpec) {
        let (Template { group, frappe, sidecar_args, app, screen, .. }, claim) = (self, &entry.claim);
        let endpoint = ports::address(claim.ports.endpoint);
        let flags = [
            ("--group", group.into()),
            ("--member", claim.name.clone().into()),
            ("--volume", entry.volume().into_os_string()),
            ("--volume-id", claim.volume_id.clone().into()),
            ("--app-listen", endpoint.clone().into()),
            ("--peer-listen", ports::address(claim.ports.peer).into()),
            ("--tls-dir", entry.dir.join("tls").into()),
        ];
        let flags = flags.into_iter().flat_map(|(flag, value)| [flag.into(), value]);
        let sidecar = ProcessSpec {
            title: format!("the sidecar of {}", claim.name),
            program: frappe.clone(),
            args: ["sidecar".into()]
                .into_iter()
                .chain(flags)
                .chain(sidecar_args.iter().map(Into::into))
                .collect(),
            env: Vec::new(),
            cwd: root.into(),
            log: entry.dir.join(SIDECAR_LOG),
            shown_as: None,
        };
        let (program, args, cwd) = match app {
            Some(App { program, args, cwd }) => {
                (program.into(), args.iter().map(Into::into).collect(), cwd.as_path())
            }
            None => (frappe.clone(), vec!["example-kv".into()], root),
        };
        let env = vec![
            ("PORT", claim.ports.app.to_string().into()),
            ("KV_LISTEN_HOST", "127.0.0.1".into()),
            ("FRAPPE_ENDPOINT", endpoint.into()),
            ("FRAPPE_GROUP", group.into()),
            ("FRAPPE_MEMBER", claim.name.clone().into()),
            ("FRAPPE_DATA_DIR", entry.volume().join("app").into()),
            // Python holds back what it prints to a file until 8 KiB have gathered.
            ("PYTHONUNBUFFERED", env::var_os("PYTHONUNBUFFERED").unwrap_or_else(|| "1".into())),
        ];
        let title = format!("the app of {}", claim.name);
        let log = entry.dir.join(APP_LOG);
        let shown_as = screen.clone().map(|screen| (claim.name.clone(), screen));
        (sidecar, ProcessSpec { title, program, args, env, cwd: cwd.into(), log, shown_as })
    }
}
