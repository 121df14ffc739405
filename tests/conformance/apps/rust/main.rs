//! The conformance app on the Rust SDK. This file serves the requests that `tests/conformance/README.md` lists.

mod bench;
mod state;

use std::{collections::HashMap, env, sync::Arc, time::Duration};

use frappe_sdk::{Cursor, Error, Lease, Options, Outcome, Replica};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, BufReader, stdin},
    sync::Notify,
};

use crate::state::{Settings, Words};

#[derive(Deserialize)]
struct Request {
    id: Value,
    #[serde(flatten)]
    op: Op,
}

#[derive(Deserialize)]
#[serde(tag = "op", rename_all = "snake_case")]
enum Op {
    Execute {
        command: String,
        #[serde(default)]
        speculative: bool,
    },
    Read,
    ReadLocal,
    Cursor,
    ReadAfter {
        cursor: (String, u64),
    },
    Stats,
    Lease {
        name: String,
        millis: u64,
    },
    Release {
        name: String,
    },
}

/// Writes the answer once it is there, while later requests are served.
fn answer(id: Value, value: impl Future<Output = Result<Value, Error>> + Send + 'static) {
    tokio::spawn(async move {
        let line = match value.await {
            Ok(value) => json!({"id": id, "ok": value}),
            Err(error) => {
                let outcome = match error.outcome() {
                    Outcome::Unknown => "unknown",
                    Outcome::NotCommitted => "not_committed",
                    Outcome::Committed => "committed",
                };
                json!({"id": id, "error": error.to_string(), "outcome": outcome})
            }
        };
        println!("{line}");
    });
}

async fn act(name: &str, lease: Lease, released: &Notify) {
    let token = json!([lease.token().epoch.to_string(), lease.token().number]);
    println!("{}", json!({"event": "granted", "name": name, "token": token}));
    while tokio::time::timeout(Duration::from_millis(20), released.notified()).await.is_err() {
        if lease.is_held() {
            println!("{}", json!({"event": "acting", "name": name, "token": token}));
        }
    }
}

async fn serve(replica: &Replica<Words>) -> anyhow::Result<()> {
    let mut releases: HashMap<String, Arc<Notify>> = HashMap::new();
    let mut lines = BufReader::new(stdin()).lines();
    while let Some(line) = lines.next_line().await? {
        let (Request { id, op }, replica) = (serde_json::from_str(&line)?, replica.clone());
        let state = |words: &Words| json!(words.state);
        match op {
            Op::Execute { command, speculative } => {
                let pending = match speculative {
                    true => replica.submit_speculative(command).await,
                    false => replica.submit(command).await,
                };
                answer(id, async move { Ok(json!(pending?.await?)) });
            }
            Op::Read => answer(id, async move { replica.read(state).await }),
            Op::ReadLocal => answer(id, async move { replica.read_local(state).await }),
            Op::Cursor => {
                let Cursor { epoch, position, .. } = replica.cursor();
                answer(id, async move { Ok(json!([epoch.to_string(), position])) });
            }
            Op::ReadAfter { cursor: (epoch, position) } => {
                let cursor = Cursor { epoch: epoch.parse()?, position, branch: 0 };
                answer(id, async move { replica.read_after(cursor, state).await });
            }
            Op::Stats => answer(id, async move { replica.read_local(|words| json!(words.stats)).await }),
            Op::Lease { name, millis } => {
                let released = Arc::new(Notify::new());
                releases.insert(name.clone(), released.clone());
                answer(id, async move {
                    let task = |lease| act(&name, lease, &released);
                    match replica.lease(&name, Duration::from_millis(millis), task).await {
                        Err(Error::LeaseLost) => Ok(json!("lost")),
                        ended => ended.map(|()| json!("released")),
                    }
                });
            }
            Op::Release { name } => {
                releases.remove(&name).iter().for_each(|released| released.notify_one());
                answer(id, async { Ok(Value::Null) });
            }
        }
    }
    Ok(())
}

async fn run() -> anyhow::Result<()> {
    if let [_, bench, seconds] = &env::args().collect::<Vec<_>>()[..]
        && bench == "bench"
    {
        let rate = bench::commands_per_second(Duration::try_from_secs_f64(seconds.parse()?)?).await?;
        println!("{}", json!({"commands_per_second": rate.round() as u64}));
        return Ok(());
    }
    let setting = |name| env::var(format!("CONFORMANCE_{name}")).ok();
    let mut options = Options::default();
    options.speculative = setting("SPECULATIVE").is_some();
    if let Some(millis) = setting("TIMEOUT_MS") {
        options.timeout = Duration::from_millis(millis.parse()?);
    }
    if let Some(every) = setting("HASH_EVERY") {
        options.hash_every = every.parse()?;
    }
    if let Some(version) = setting("VERSION") {
        options.version = version.parse()?;
    }
    if let Some(version) = setting("OLDEST_VERSION") {
        options.oldest_version = version.parse()?;
    }
    let migrations = setting("MIGRATIONS").unwrap_or_default();
    let words = Words::open(Settings {
        file: setting("FILE").map(Into::into),
        has_checkpoints: setting("SPECULATIVE").as_deref() == Some("checkpoint"),
        salt: setting("SALT").unwrap_or_default(),
        salt_word: setting("SALT_WORD").unwrap_or_default(),
        is_fragile: setting("FRAGILE").is_some(),
        migrations: migrations.split_terminator(',').map(str::parse).collect::<Result<_, _>>()?,
    })?;
    let replica = Replica::start_with(words, options).await?;
    println!("{}", json!({"event": "ready"}));
    tokio::select! {
        served = serve(&replica) => served?,
        error = replica.stopped() => return Err(error.into()),
    }
    replica.close().await;
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    // The runtime would wait for its read of the standard input before it let the process end.
    if let Err(error) = run().await {
        eprintln!("{error:#}");
        std::process::exit(1);
    }
}
