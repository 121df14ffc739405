//! What a member runs: the local counterpart of a pod template.

use std::{
    env,
    ffi::OsString,
    path::{Path, PathBuf},
    sync::Arc,
};

use crate::{
    App, Screen, archive,
    entry::{APP_LOG, Entry, SIDECAR_LOG, SQLITE_LOG},
    ports,
    process::ProcessSpec,
};

pub struct Template {
    pub group: String,
    /// The `frappe` binary.
    pub frappe: PathBuf,
    pub sidecar_args: Vec<String>,
    pub app: Option<App>,
    /// Each member also runs `frappe sqlite`, and has no app unless one is given.
    pub sqlite: bool,
    /// Where apps are probed over HTTP. Without it, an app is ready once it listens.
    pub ready_path: Option<String>,
    /// Where the apps' output is shown.
    pub screen: Option<Arc<dyn Screen>>,
}

/// In each method, `root` is the group's folder.
impl Template {
    pub fn sidecar(&self, root: &Path, entry: &Entry) -> ProcessSpec {
        let claim = &entry.claim;
        let flags = [
            ("--group", self.group.clone().into()),
            ("--member", claim.name.clone().into()),
            ("--volume", entry.volume().into_os_string()),
            ("--volume-id", claim.volume_id.clone().into()),
            ("--app-listen", ports::address(claim.ports.endpoint).into()),
            ("--peer-listen", ports::address(claim.ports.peer).into()),
            ("--tls-dir", entry.dir.join("tls").into()),
        ];
        let flags = flags.into_iter().flat_map(|(flag, value)| [flag.into(), value]);
        ProcessSpec {
            title: format!("the sidecar of {}", claim.name),
            program: self.frappe.clone(),
            args: ["sidecar".into()]
                .into_iter()
                .chain(flags)
                .chain(self.sidecar_args.iter().map(Into::into))
                .collect(),
            env: vec![("FRAPPE_BACKUP_FILE", root.join(archive::CONFIG).into())],
            cwd: root.into(),
            log: entry.dir.join(SIDECAR_LOG),
            shown_as: None,
        }
    }

    pub fn sqlite_server(&self, root: &Path, entry: &Entry) -> Option<ProcessSpec> {
        self.sqlite.then(|| ProcessSpec {
            title: format!("the SQLite server of {}", entry.claim.name),
            program: self.frappe.clone(),
            args: ["sqlite".into()]
                .into_iter()
                .chain(self.app.is_none().then(|| "--no-app".into()))
                .collect(),
            env: self.member_variables(entry),
            cwd: root.into(),
            log: entry.dir.join(SQLITE_LOG),
            shown_as: None,
        })
    }

    pub fn app(&self, root: &Path, entry: &Entry) -> Option<ProcessSpec> {
        let (program, args, cwd) = match &self.app {
            Some(App { program, args, cwd }) if self.sqlite => {
                let wrapper = ["sqlite", "run", "--", program].map(OsString::from);
                let args = wrapper.into_iter().chain(args.iter().map(Into::into)).collect();
                (self.frappe.clone(), args, cwd.as_path())
            }
            Some(App { program, args, cwd }) => {
                (program.into(), args.iter().map(Into::into).collect(), cwd.as_path())
            }
            None if self.sqlite => return None,
            None => (self.frappe.clone(), vec!["example-kv".into()], root),
        };
        let name = &entry.claim.name;
        let mut env = self.member_variables(entry);
        env.extend([
            ("PORT", entry.claim.ports.app.to_string().into()),
            ("KV_LISTEN_HOST", "127.0.0.1".into()),
            // Python holds back what it prints to a file until 8 KiB have gathered.
            ("PYTHONUNBUFFERED", env::var_os("PYTHONUNBUFFERED").unwrap_or_else(|| "1".into())),
        ]);
        let (title, log) = (format!("the app of {name}"), entry.dir.join(APP_LOG));
        let shown_as = self.screen.clone().map(|screen| (name.clone(), screen));
        Some(ProcessSpec { title, program, args, env, cwd: cwd.into(), log, shown_as })
    }

    fn member_variables(&self, entry: &Entry) -> Vec<(&'static str, OsString)> {
        let mut variables = vec![
            ("FRAPPE_ENDPOINT", ports::address(entry.claim.ports.endpoint).into()),
            ("FRAPPE_GROUP", self.group.clone().into()),
            ("FRAPPE_MEMBER", entry.claim.name.clone().into()),
            ("FRAPPE_DATA_DIR", entry.volume().join("app").into()),
        ];
        variables.extend(self.sqlite.then(|| ("FRAPPE_SQLITE_DIR", entry.sqlite_dir().into())));
        variables
    }
}
