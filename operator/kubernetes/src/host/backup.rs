//! Maintains the Secret `NAME-backup`, from which the sidecars learn of their group's bucket.
//!
//! It is the only record of the last good settings. So a mistake in the spec, or a deleted Secret of the user's,
//! stops no archive, even across a restart of the operator. A group at rest costs no write.

use frappe_backup::{Config, explain};
use frappe_driver::{HostError, HostResult};
use frappe_status::{Problem, ProblemKind};
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use serde_json::json;

use super::{Host, maintenance::unless_stale};
use crate::{
    backup::access,
    objects::{
        Group, annotation,
        backup::{holds_config, read_config},
    },
    resource::Backup,
};

/// The spec, and the version of the user's Secret.
type Inputs = (Backup, Option<String>);

/// What is remembered of the Secret between passes.
#[derive(Default)]
pub struct BackupSecret {
    /// What it holds.
    pub config: Option<Config>,
    /// Checking credentials takes parsing keys and certificates, which is too much for every pass.
    checked: Option<(Inputs, Result<Config, String>)>,
    /// Why the spec gives no config.
    mistake: Option<String>,
    /// The group has no bucket, and nothing is left of one.
    is_gone: bool,
}

impl BackupSecret {
    /// `failure` is why the Secret could not be maintained. Both are only warnings.
    pub fn report(&self, group: &Group, failure: Option<&str>, problems: &mut Vec<Problem>) {
        let Some(why) = self.mistake.as_deref().or(failure) else { return };
        if has_archive(group) {
            let archives = self.config.as_ref().is_some_and(|config| config.archive.is_some());
            let outcome = if archives { "keeps its earlier settings" } else { "cannot begin" };
            problems.push(Problem::new(ProblemKind::ArchiveFailed, format!("the archive {outcome}: {why}")));
        } else if problems.iter().all(|problem| problem.kind != ProblemKind::BackupFailed) {
            problems.push(Problem::new(ProblemKind::BackupFailed, why));
        }
    }
}

fn has_archive(group: &Group) -> bool {
    group.spec.backup.as_ref().is_some_and(|backup| backup.archive.is_some())
}

fn config(group: &Group, spec: &Backup, credentials: Option<&Secret>) -> Result<Config, String> {
    let url = spec.folder(&group.namespace, &group.name);
    Ok(Config {
        settings: access::settings(&url, &spec.access, credentials).map_err(|error| explain(&error))?,
        url,
        owner: group.owner.uid.clone(),
        archive: spec.archive.as_ref().map(|archive| archive.policy()).transpose()?,
    })
}

/// What holds while the spec gives no config. A Secret that was copied from another group is not this one's.
fn last_good(group: &Group, stored: Option<Config>) -> Option<Config> {
    let stored = stored.filter(|stored| stored.owner == group.owner.uid && group.spec.backup.is_some())?;
    Some(Config { archive: stored.archive.filter(|_| has_archive(group)), ..stored })
}

impl Host<'_> {
    async fn wanted_config(&self, spec: &Backup, known: &mut BackupSecret) -> Result<Config, String> {
        let credentials = match access::secret_name(&spec.access).map_err(|error| explain(&error))? {
            Some(name) => (self.reads.secret(self.writer, name).await)
                .map_err(|error| format!("cannot read the credentialsSecret {name}: {error}"))?,
            None => None,
        };
        let inputs = (spec.clone(), credentials.as_ref().and_then(|secret| secret.resource_version()));
        known.checked.take_if(|(checked, _)| *checked != inputs);
        known
            .checked
            .get_or_insert_with(|| (inputs, config(self.group, spec, credentials.as_deref())))
            .1
            .clone()
    }

    pub async fn maintain_backup_secret(&self, known: &mut BackupSecret) -> HostResult {
        let (group, writer, name) = (self.group, self.writer, self.group.part("backup"));
        let wanted = match &group.spec.backup {
            Some(spec) => Some(self.wanted_config(spec, known).await),
            None if known.is_gone => return Ok(()),
            None => None,
        };
        (known.mistake, known.is_gone) = (wanted.clone().and_then(Result::err), false);
        known.config = last_good(group, known.config.take());

        let found = match self.reads.secret(writer, &name).await {
            // Most groups never had a bucket, and should not be told that a backup has failed.
            Err(_) if wanted.is_none() => return Ok(()),
            found => found?,
        };
        if found.as_ref().is_some_and(|found| writer.check_ours(&**found).is_err() || !holds_config(found)) {
            (known.config, known.is_gone) = (None, wanted.is_none());
            // Scheduled backups do without it.
            let why = format!("the operator needs the name {name} for a Secret; give yours another");
            return if has_archive(group) { Err(HostError::Failed(why)) } else { Ok(()) };
        }
        let stored = found.as_deref().and_then(read_config);
        known.config = last_good(group, stored.clone()).or(known.config.take());
        let config = wanted.and_then(Result::ok).or(known.config.clone());

        let version = match (&config, found.as_deref()) {
            (None, None) => None,
            (Some(_), Some(found)) if config == stored => {
                if group.inherited().patch(&found.metadata).is_some() {
                    self.reads.forget_secret(&name);
                    writer.set_extras(found, &group.inherited()).await?;
                }
                found.resource_version()
            }
            (config, found) => {
                self.reads.forget_secret(&name);
                let wanted = config.as_ref().map(|config| group.backup_secret(config));
                self.replace_secret(found, wanted).await?
            }
        };
        known.config = config;
        self.refresh_mounts(&version.unwrap_or_default()).await?;
        known.is_gone = group.spec.backup.is_none();
        Ok(())
    }

    /// Returns the new version, unless the Secret is gone.
    async fn replace_secret(
        &self,
        found: Option<&Secret>,
        wanted: Option<Secret>,
    ) -> HostResult<Option<String>> {
        let written = match (found, wanted) {
            (None, None) => return Ok(None),
            (Some(found), None) => return self.writer.delete(found, true).await.map(|()| None),
            (None, Some(wanted)) => self.writer.create(&wanted).await?,
            (Some(found), Some(Secret { metadata, data, .. })) => {
                let patch = json!({"metadata": {"ownerReferences": metadata.owner_references}, "data": data});
                self.writer.patch_if_unchanged(found, patch).await?
            }
        };
        Ok(written.resource_version())
    }

    /// Left alone, the kubelet takes a minute or more to see that a mounted Secret has come, changed or gone.
    async fn refresh_mounts(&self, version: &str) -> HostResult {
        for (_, pod) in self.live_pods() {
            if pod.annotations().get(annotation::BACKUP).is_some_and(|told| told != version) {
                let patch = json!({"metadata": {"annotations": {annotation::BACKUP: version}}});
                unless_stale(self.writer.patch(pod, patch).await.map(drop))?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeMap, convert::Infallible, sync::Arc};

    use kube::{Client, client::Body};
    use parking_lot::Mutex;
    use serde_json::Value;
    use tonic::codegen::http::{Request, Response};

    use super::*;
    use crate::{
        backup::access::tests::{KEYS, secret},
        cache::{Key, Objects},
        host::{reads::Reads, writes::Writer},
        metrics::Metrics,
        objects::tests::group,
    };

    /// An API server that stores objects by name, whatever their kind.
    #[derive(Default)]
    struct Server {
        objects: BTreeMap<String, Value>,
        writes: Vec<String>,
        version: usize,
    }

    fn merge(into: &mut Value, patch: &Value) {
        match patch.as_object() {
            Some(fields) => fields.iter().for_each(|(key, value)| merge(&mut into[key], value)),
            None => *into = patch.clone(),
        }
    }

    impl Server {
        fn put(&mut self, name: &str, patch: &Value) {
            self.version += 1;
            let object = self.objects.entry(name.into()).or_default();
            merge(object, patch);
            merge(object, &json!({"metadata": {"name": name, "resourceVersion": self.version.to_string()}}));
        }

        fn answer(&mut self, method: &str, path: &str, body: &Value) -> Option<Value> {
            let name = body["metadata"]["name"].as_str().or(path.rsplit('/').next()).unwrap();
            self.writes.extend((method != "GET").then(|| format!("{method} {name}")));
            match method {
                "GET" => {}
                "DELETE" => return self.objects.remove(name),
                _ => self.put(name, body),
            }
            self.objects.get(name).cloned()
        }
    }

    struct Bench {
        server: Arc<Mutex<Server>>,
        known: BackupSecret,
        problems: Vec<Problem>,
    }

    impl Bench {
        /// It has the user's Secret, a pod that mounts ours, and a pod of an earlier release.
        fn new() -> Self {
            let mut server = Server::default();
            server.put("s3", &json!(secret(&KEYS)));
            server.put("kv-0", &json!(group(json!({})).pod("kv-0", "claim", "frappe:1")));
            server.put("kv-1", &json!({"apiVersion": "v1", "kind": "Pod"}));
            Self { server: Arc::new(server.into()), known: BackupSecret::default(), problems: Vec::new() }
        }

        /// Returns the writes of one pass, for which nothing is cached.
        async fn pass(&mut self, backup: Value) -> Vec<String> {
            let server = self.server.clone();
            let service = tower::service_fn(move |request: Request<Body>| {
                let server = server.clone();
                async move {
                    let (head, body) = request.into_parts();
                    let body =
                        serde_json::from_slice(&body.collect_bytes().await.unwrap()).unwrap_or_default();
                    let found = server.lock().answer(head.method.as_str(), head.uri.path(), &body);
                    let response = Response::builder().status(if found.is_some() { 200 } else { 404 });
                    let missing = json!({"status": "Failure", "reason": "NotFound", "code": 404});
                    let body = Body::from(found.unwrap_or(missing).to_string().into_bytes());
                    Ok::<_, Infallible>(response.body(body).unwrap())
                }
            });
            let key = Key { namespace: "shop".into(), name: "kv".into() };
            let writer = Writer::new(Client::new(service, "shop"), key, Arc::new(Metrics::new()));
            let (group, reads, mut objects) =
                (group(json!({"backup": backup})), Reads::default(), Objects::default());
            for name in ["kv-0", "kv-1"] {
                let pod = serde_json::from_value(self.server.lock().objects[name].clone()).unwrap();
                objects.pods.insert(name.into(), Arc::new(pod));
            }
            let host = Host::new(&group, &objects, &writer, &reads, None, None).unwrap();
            let failure =
                host.maintain_backup_secret(&mut self.known).await.err().map(|error| error.to_string());
            self.problems.clear();
            self.known.report(&group, failure.as_deref(), &mut self.problems);
            std::mem::take(&mut self.server.lock().writes)
        }

        fn stored(&self) -> Config {
            read_config(&serde_json::from_value(self.server.lock().objects["kv-backup"].clone()).unwrap())
                .unwrap()
        }

        fn problem(&self) -> (ProblemKind, &str) {
            let [problem] = &self.problems[..] else { panic!("{:?}", self.problems) };
            (problem.kind, &problem.message)
        }
    }

    fn backup(archive: Value) -> Value {
        json!({"url": "s3://b", "credentialsSecret": "s3", "archive": archive})
    }

    #[tokio::test]
    async fn the_secret_comes_follows_the_users_and_goes_and_the_kubelet_is_told_each_time() {
        let mut bench = Bench::new();
        assert!(bench.pass(Value::Null).await.is_empty());
        assert_eq!(bench.pass(backup(json!({}))).await, ["POST kv-backup", "PATCH kv-0"]);
        let Config { url, owner, archive, .. } = bench.stored();
        assert_eq!((&*url, &*owner, archive), ("s3://b/shop/kv/", "u", Some(Default::default())));
        assert!(bench.pass(backup(json!({}))).await.is_empty() && bench.problems.is_empty());

        bench.server.lock().put("s3", &json!(secret(&[("AWS_SECRET_ACCESS_KEY", "new")])));
        assert_eq!(bench.pass(backup(json!({}))).await, ["PATCH kv-backup", "PATCH kv-0"]);
        assert_eq!(bench.stored().settings.credentials["AWS_SECRET_ACCESS_KEY"], "new");
        assert_eq!(bench.known.config, Some(bench.stored()));

        bench.known = BackupSecret::default();
        assert_eq!(bench.pass(Value::Null).await, ["DELETE kv-backup", "PATCH kv-0"]);
        assert!(bench.pass(Value::Null).await.is_empty() && bench.known.config.is_none());
    }

    #[tokio::test]
    async fn a_mistake_leaves_the_last_good_config_in_force_even_for_the_next_operator() {
        let mut bench = Bench::new();
        bench.pass(backup(json!({}))).await;
        let good = bench.stored();
        assert!(bench.pass(backup(json!({"interval": "2h"}))).await.is_empty());
        assert!(bench.problem().1.ends_with("interval must be from 1s to 1h"));

        bench.server.lock().objects.remove("s3");
        bench.known = BackupSecret::default();
        assert!(bench.pass(backup(json!({}))).await.is_empty());
        let why = "the archive keeps its earlier settings: the credentialsSecret s3 does not exist";
        assert_eq!((bench.problem(), &bench.known.config), ((ProblemKind::ArchiveFailed, why), &Some(good)));

        // The archive can still be turned off.
        bench.pass(backup(Value::Null)).await;
        assert_eq!((bench.stored().archive, bench.problem().0), (None, ProblemKind::BackupFailed));
    }

    #[tokio::test]
    async fn the_config_of_another_group_is_never_kept() {
        let mut bench = Bench::new();
        bench.pass(backup(json!({}))).await;
        let copied = group(json!({})).backup_secret(&Config { owner: "other".into(), ..bench.stored() });
        bench.server.lock().put("kv-backup", &json!(copied));
        bench.server.lock().objects.remove("s3");
        bench.known = BackupSecret::default();
        assert_eq!(bench.pass(backup(json!({}))).await, ["DELETE kv-backup", "PATCH kv-0"]);
        assert!(bench.problem().1.starts_with("the archive cannot begin"));
    }

    #[tokio::test]
    async fn a_users_own_secret_of_that_name_is_left_alone_and_hinders_only_an_archive() {
        let mut bench = Bench::new();
        let mut theirs = json!(secret(&KEYS));
        theirs["metadata"] = json!({"labels": {"frappe.dev/group": "kv"}});
        bench.server.lock().put("kv-backup", &theirs);
        for spec in [Value::Null, backup(Value::Null)] {
            assert!(bench.pass(spec).await.is_empty() && bench.problems.is_empty());
        }
        assert!(bench.pass(backup(json!({}))).await.is_empty());
        assert!(bench.problem().1.ends_with("the name kv-backup for a Secret; give yours another"));
    }
}
