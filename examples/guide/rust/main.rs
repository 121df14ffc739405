//! The guide's app in Rust: it holds numbered seats for a while. `docs/writing-an-app.md` explains it.

use std::{
    collections::BTreeMap,
    env,
    io::{self, Read},
    time::{Duration, SystemTime},
};

use anyhow::bail;
use frappe_sdk::{Cursor, Entry, Error, Lease, Options, Outcome, Replica, Snapshot, StateMachine, Tick};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    signal::unix::{SignalKind, signal},
    time::sleep,
};

#[derive(Default)]
struct Seats {
    held_until: BTreeMap<u16, SystemTime>,
}

fn parse(command: &[u8]) -> Option<(u16, u16)> {
    let (seat, seconds) = std::str::from_utf8(command).ok()?.split_once(' ')?;
    Some((seat.parse().ok()?, seconds.parse().ok()?))
}

impl StateMachine for Seats {
    type Output = &'static str;

    fn apply(&mut self, entry: &Entry) -> &'static str {
        let Some((seat, seconds)) = parse(&entry.command) else { return "malformed" };
        if self.held_until.contains_key(&seat) {
            return "taken";
        }
        self.held_until.insert(seat, entry.timestamp + Duration::from_secs(seconds.into()));
        "held"
    }

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        Ok(io::Cursor::new(serde_json::to_vec(&self.held_until)?))
    }

    fn restore(&mut self, snapshot: Option<Snapshot>) -> io::Result<()> {
        self.held_until = match snapshot {
            Some(snapshot) => serde_json::from_reader(snapshot)?,
            None => BTreeMap::new(),
        };
        Ok(())
    }

    fn next_deadline(&self) -> Option<SystemTime> {
        self.held_until.values().min().copied()
    }

    fn tick(&mut self, tick: &Tick) {
        self.held_until.retain(|_, until| *until > tick.now);
    }
}

async fn hold(replica: &Replica<Seats>, command: &str) -> String {
    match replica.execute(command.to_owned()).await {
        Ok(result) => {
            let cursor = replica.cursor();
            format!("{result} {} {}", cursor.epoch, cursor.position)
        }
        Err(error) if error.outcome() == Outcome::NotCommitted => format!("not held: {error}"),
        Err(error) => format!("perhaps held: {error}"),
    }
}

async fn count(replica: &Replica<Seats>, request: &str) -> anyhow::Result<usize> {
    let query = |seats: &Seats| seats.held_until.len();
    let words: Vec<&str> = request.split(' ').collect();
    match words[..] {
        ["read"] => Ok(replica.read(query).await?),
        ["local"] => Ok(replica.read_local(query).await?),
        ["after", epoch, position] => {
            let cursor = Cursor { epoch: epoch.parse()?, position: position.parse()?, branch: 0 };
            Ok(replica.read_after(cursor, query).await?)
        }
        _ => bail!("unknown request"),
    }
}

async fn report(replica: Replica<Seats>) {
    let task = |lease: Lease| async move {
        while lease.is_held() {
            println!("reporting with token {} {}", lease.token().epoch, lease.token().number);
            sleep(Duration::from_secs(1)).await;
        }
    };
    let duration = Duration::from_secs(3);
    while let Ok(()) | Err(Error::LeaseLost) = replica.lease("reporter", duration, task).await {
        println!("lost the lease");
    }
}

async fn answer(replica: &Replica<Seats>, request: &str) -> String {
    if let Some(command) = request.strip_prefix("hold ") {
        return hold(replica, command).await;
    }
    match count(replica, request).await {
        Ok(held) => held.to_string(),
        Err(error) => format!("failed: {error}"),
    }
}

async fn converse(replica: Replica<Seats>, client: TcpStream) -> io::Result<()> {
    let (reader, mut writer) = client.into_split();
    let mut lines = BufReader::new(reader).lines();
    while let Some(line) = lines.next_line().await? {
        let reply = answer(&replica, &line).await + "\n";
        writer.write_all(reply.as_bytes()).await?;
    }
    Ok(())
}

async fn serve(replica: &Replica<Seats>, listener: TcpListener) -> io::Result<()> {
    loop {
        let (client, _) = listener.accept().await?;
        tokio::spawn(converse(replica.clone(), client));
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut options = Options::default();
    options.timeout = Duration::from_secs(5);
    let replica = Replica::start_with(Seats::default(), options).await?;
    let mut sigterm = signal(SignalKind::terminate())?;
    let listener = TcpListener::bind(format!("127.0.0.1:{}", env::var("PORT")?)).await?;
    tokio::spawn(report(replica.clone()));
    tokio::select! {
        served = serve(&replica, listener) => served?,
        error = replica.stopped() => bail!(error),
        _ = sigterm.recv() => replica.close().await,
    }
    Ok(())
}

#[cfg(test)]
mod tests;
