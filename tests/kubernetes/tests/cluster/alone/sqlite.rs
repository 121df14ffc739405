//! Replicated SQLite under an app that knows nothing of it: the Django example, from its own Dockerfile and
//! manifest.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    path::Path,
    time::Duration,
};

use frappe_kubernetes_tests::{
    Site,
    cluster::{self, Route, command, output, run, script},
    is_ready, until,
};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{sleep, timeout},
};

use crate::{example, leader, names};

const PASSWORD: &str = "correct-horse";
/// Django asks only that the form repeats the cookie, so a client may choose its own token.
const CSRF_TOKEN: &str = "0123456789abcdef0123456789abcdef";
/// A login hashes the password, which takes far longer than a write.
const WRITES_PER_LOGIN: usize = 20;
/// A pod that is gone answers nothing, so after this long the admin tries another.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(8);
const PAUSE: Duration = Duration::from_millis(200);

/// An init container's script, which notes each member in a database of its own.
const SIGN_IN: &str = "
import os, sqlite3
with sqlite3.connect('/var/lib/sqlite/members.db', timeout=120) as db:
    db.execute('create table if not exists members (name unique)')
    db.execute('insert or ignore into members values (?)', [os.environ['FRAPPE_MEMBER']])
";

/// Someone who logs in to the admin site and adds groups of users there, each time on any ready pod.
struct Admin<'a> {
    site: &'a Site,
    /// The pods on a node that is lost. Kubernetes goes on calling them ready for a while.
    lost: RefCell<BTreeSet<String>>,
    logins: Cell<usize>,
    /// The groups that the site has said were added.
    added: RefCell<BTreeSet<String>>,
    /// What went wrong with the requests that did not succeed.
    failures: RefCell<Vec<String>>,
}

impl Admin<'_> {
    /// The head of the answer if it is a redirect, which is how Django acknowledges a form.
    async fn post(&self, path: &str, session: &str, form: &str) -> Option<String> {
        let mut pods = self.site.pods().await;
        pods.retain(|name, pod| is_ready(pod) && !self.lost.borrow().contains(name));
        let (name, pod) = fastrand::choice(pods)?;
        let body = format!("csrfmiddlewaretoken={CSRF_TOKEN}&{form}");
        let request = format!(
            "POST {path} HTTP/1.0\r\nHost: localhost\r\nCookie: csrftoken={CSRF_TOKEN}; {session}\r\n\
             Content-Type: application/x-www-form-urlencoded\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        let exchange = async {
            let route = Route::to_pod(&pod, 8000).await?;
            let (mut stream, mut answer) = (TcpStream::connect(route.address).await.ok()?, String::new());
            stream.write_all(request.as_bytes()).await.ok()?;
            stream.read_to_string(&mut answer).await.ok()?;
            Some(answer.split_once("\r\n\r\n")?.0.to_owned())
        };
        let head = timeout(ATTEMPT_TIMEOUT, exchange).await.ok().flatten().unwrap_or_default();
        if head.starts_with("HTTP/1.0 302") {
            return Some(head);
        }
        let failure = format!("{path} on {name}: {}", head.lines().next().unwrap_or("no answer"));
        println!("{failure}");
        self.failures.borrow_mut().push(failure);
        None
    }

    /// The cookie of a new session.
    async fn log_in(&self) -> String {
        let form = format!("username=admin&password={PASSWORD}&next=/admin/");
        loop {
            if let Some(head) = self.post("/admin/login/", "", &form).await {
                self.logins.set(self.logins.get() + 1);
                return head.split([' ', ';']).find(|word| word.starts_with("sessionid=")).unwrap().into();
            }
            sleep(PAUSE).await;
        }
    }

    /// Never returns.
    async fn work(&self) {
        let mut session = String::new();
        for number in 0.. {
            if number % WRITES_PER_LOGIN == 0 {
                session = self.log_in().await;
            }
            let name = format!("group-{number}");
            if let Some(head) = self.post("/admin/auth/group/add/", &session, &format!("name={name}")).await {
                assert!(head.contains("Location: /admin/auth/group/\r\n"), "the session is unknown: {head}");
                self.added.borrow_mut().insert(name);
            }
            sleep(PAUSE).await;
        }
    }

    /// Waits for a login, and for writes after it.
    async fn goes_on(&self) {
        let logins = self.logins.get();
        until("the admin logs in", async || self.logins.get() > logins).await;
        let added = self.added.borrow().len();
        until("the admin adds groups", async || self.added.borrow().len() >= added + 3).await;
    }
}

/// `frappe sqlite` with the words of the line, and then with `rest` as they are.
async fn frappe_sqlite(site: &Site, line: &str, rest: &[&str]) -> String {
    let mut frappe = command(cluster::binary());
    frappe.current_dir(site.dir()).arg("sqlite").args(line.split(' '));
    run(frappe.args(["--group", "kv", "-n", &site.namespace]).args(rest)).await
}

async fn sqlite3(file: &Path, sql: &str) -> String {
    run(command("sqlite3").arg(file).arg(sql)).await
}

/// Runs `env` with these arguments in a member's app container.
async fn in_app(site: &Site, pod: &str, arguments: &[&str]) -> Result<String, String> {
    let exec = ["exec", "-n", &site.namespace, pod, "-c", "app", "--", "env"];
    output(command("kubectl").args(exec).args(arguments), "").await
}

fn manifest() -> Value {
    let mut manifest = example::manifest("django");
    let pod = &mut manifest["spec"]["template"]["spec"];
    // The app need not be the server's user.
    pod["securityContext"] = json!({"runAsUser": 1000, "runAsGroup": 1000});
    let app = &pod["containers"][0];
    pod["initContainers"] = json!([{
        "name": "sign-in",
        "image": app["image"],
        "command": ["python", "-c", SIGN_IN],
        "securityContext": app["securityContext"],
    }]);
    manifest
}

async fn files_go_in_and_out(site: &Site) {
    let (original, copy) = (site.dir().join("original.db"), site.dir().join("copy.db"));
    // More than the buffers on the way hold.
    sqlite3(&original, "create table blobs as select randomblob(100000) from generate_series(1, 100)").await;
    frappe_sqlite(site, "import original.db blobs.db --member kv-0", &[]).await;
    frappe_sqlite(site, "export blobs.db copy.db --member kv-1", &[]).await;
    assert_eq!(sqlite3(&copy, ".sha3sum").await, sqlite3(&original, ".sha3sum").await);
    let sql = "delete from blobs where rowid > 7; select count(*) from blobs";
    assert_eq!(frappe_sqlite(site, "shell blobs.db", &["--", sql]).await.trim(), "7");

    site.kubectl("create role reader --verb=get --resource=replicationgroups").await;
    site.kubectl("create rolebinding reader --role=reader --user=reader").await;
    until("the missing right is named", async || {
        site.try_frappe("sqlite list", Some("reader")).await.unwrap_err().contains("get pods/exec")
    })
    .await;
}

async fn nothing_is_written_without_the_library(site: &Site, pod: &str) {
    for (file, words) in [("db.sqlite3", "file is not a database"), ("new.db", "unable to open database")] {
        let script = format!(
            "import sqlite3; sqlite3.connect('/var/lib/sqlite/{file}').execute('create table plain (x)')"
        );
        let refusal = in_app(site, pod, &["LD_PRELOAD=", "python", "-c", &script]).await.unwrap_err();
        assert!(refusal.contains(words), "{refusal}");
    }
    site.status_where("the status names the cause", |status| {
        status.problems.iter().any(|problem| problem.message.contains("without libfrappe_sqlite.so"))
    })
    .await;
}

#[tokio::test]
async fn django_serves_logins_and_loses_no_write_while_all_are_replaced_and_a_node_is_lost() {
    let Some(context) = example::staged("django") else { return };
    let site = Site::alone("sqlite").await;
    example::build_image("django", &context).await;
    site.kubectl("create secret generic django --from-literal=key=shared-by-the-members").await;
    let first = site.create(&manifest()).await;
    assert!(site.lives().await.values().all(|(_, restarts)| *restarts == 0), "a migration has failed");
    let password = format!("DJANGO_SUPERUSER_PASSWORD={PASSWORD}");
    let create = "python manage.py createsuperuser --no-input --username=admin --email=admin@example.com";
    in_app(&site, "kv-0", &Vec::from_iter([&*password].into_iter().chain(create.split(' ')))).await.unwrap();
    files_go_in_and_out(&site).await;

    let admin = Admin {
        site: &site,
        lost: RefCell::default(),
        logins: Cell::default(),
        added: RefCell::default(),
        failures: RefCell::default(),
    };
    let changes = async {
        admin.goes_on().await;
        site.frappe("replace --all").await;
        let status = site.settled_without(&names(&first)).await;
        assert_eq!(admin.failures.take(), [""; 0], "a planned change fails no request");

        let node = site.node_of(leader(&status)).await;
        site.afterwards(&format!("{} node-start {node}", cluster::script_path()));
        script(&format!("node-stop {node}")).await;
        admin.lost.borrow_mut().insert(leader(&status).into());
        admin.goes_on().await;
        let failures = admin.failures.take();
        assert!(failures.iter().all(|failure| failure.ends_with("no answer")), "{failures:?}");
        script(&format!("node-start {node}")).await;
        until("the member is back", async || {
            site.lives().await[leader(&status)].1 > 0 && is_ready(&site.pod(leader(&status)).await)
        })
        .await;
        site.ready().await
    };
    let last = tokio::select! {
        status = changes => status,
        () = admin.work() => unreachable!(),
    };

    let added = admin.added.take();
    println!("{} logins and {} writes were acknowledged", admin.logins.get(), added.len());
    for member in names(&last) {
        frappe_sqlite(&site, &format!("export db.sqlite3 {member}.db --member {member}"), &[]).await;
        let file = site.dir().join(format!("{member}.db"));
        let stored = sqlite3(&file, "select name from auth_group").await;
        let stored: BTreeSet<_> = stored.lines().map(String::from).collect();
        assert!(added.is_subset(&stored), "{member} lacks {:?}", Vec::from_iter(added.difference(&stored)));
        let repeated = "select count(*) - count(distinct app || name) from django_migrations";
        assert_eq!(sqlite3(&file, &format!("pragma integrity_check; {repeated}")).await, "ok\n0\n");
    }
    let signed_in = frappe_sqlite(&site, "shell members.db", &["--", "select name from members"]).await;
    assert_eq!(
        BTreeSet::from_iter(signed_in.lines()),
        names(&first).into_iter().chain(names(&last)).collect()
    );
    nothing_is_written_without_the_library(&site, names(&last)[0]).await;
}
