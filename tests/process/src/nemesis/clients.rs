//! Clients that contend for a few keys at a time, each on a member of its choice.
//!
//! A write without an answer stays open to the end of the history, and the checker's work grows
//! steeply with their number on one key. So a key is given up after the first, or after some use.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;

use crate::{
    Group, Kv,
    history::{Action, Record},
    until,
};

const CLIENTS: usize = 5;
const KEYS_AT_ONCE: usize = 2;
const USES_OF_A_KEY: u32 = 200;
const TIMEOUT: Duration = Duration::from_secs(1);

/// The size of an occasional write that is not checked, so that the log keeps crossing snapshots.
const BALLAST_BYTES: usize = 16 << 10;

struct Ledger {
    records: Vec<Record>,
    answered_writes: usize,
    /// The keys in use, and how often each was.
    keys: [(u64, u32); KEYS_AT_ONCE],
    next_key: u64,
    next_token: u64,
}

impl Ledger {
    fn give_up(&mut self, key: u64) {
        if let Some(slot) = self.keys.iter_mut().find(|slot| slot.0 == key) {
            *slot = (self.next_key, 0);
            self.next_key += 1;
        }
    }

    /// A key, and a value that no other write has.
    fn draw(&mut self, random: &mut Rng) -> (u64, String) {
        let slot = &mut self.keys[random.usize(..KEYS_AT_ONCE)];
        slot.1 += 1;
        let (key, uses) = *slot;
        if uses == USES_OF_A_KEY {
            self.give_up(key);
        }
        self.next_token += 1;
        (key, format!("{},", self.next_token))
    }
}

pub(super) struct Clients {
    ledger: Arc<Mutex<Ledger>>,
    began: Instant,
    stop: CancellationToken,
    tasks: JoinSet<()>,
}

impl Clients {
    pub fn start(group: &Group, pause: Duration, random: &mut Rng) -> Self {
        let keys = std::array::from_fn(|key| (key as u64, 0));
        let ledger = Ledger {
            records: vec![],
            answered_writes: 0,
            keys,
            next_key: KEYS_AT_ONCE as u64,
            next_token: 0,
        };
        let (ledger, began, stop) = (Arc::new(Mutex::new(ledger)), Instant::now(), CancellationToken::new());
        let mut tasks = JoinSet::new();
        for _ in 0..CLIENTS {
            let addresses = group.members.iter().map(|member| member.kv_address()).collect();
            let client = Client { ledger: ledger.clone(), began, addresses, pause, random: random.fork() };
            tasks.spawn(client.run(stop.clone()));
        }
        Self { ledger, began, stop, tasks }
    }

    pub fn answered_writes(&self) -> usize {
        self.ledger.lock().answered_writes
    }

    /// Waits until the group takes writes again.
    pub async fn progress(&self) {
        let goal = self.answered_writes() + 2 * CLIENTS;
        until("the group takes writes again", async || self.answered_writes() >= goal).await;
    }

    /// Stops the clients and reads every key on every member, which shows any write that was lost.
    pub async fn finish(self, group: &Group) -> Vec<Record> {
        self.stop.cancel();
        self.tasks.join_all().await;
        let Ledger { mut records, next_key, .. } = Arc::into_inner(self.ledger).unwrap().into_inner();
        let keys: Vec<_> = (0..next_key).map(|key| key.to_string()).collect();
        for member in &group.members {
            let called = self.began.elapsed();
            let values: Vec<Option<String>> =
                member.kv().await.run(&format!("MGET {}", keys.join(" "))).await;
            let returned = Some(self.began.elapsed());
            let actions = values.into_iter().map(|value| Action::Get { value: value.unwrap_or_default() });
            records.extend((0..).zip(actions).map(|(key, action)| Record { key, action, called, returned }));
        }
        records
    }
}

struct Client {
    ledger: Arc<Mutex<Ledger>>,
    began: Instant,
    addresses: Vec<SocketAddr>,
    pause: Duration,
    random: Rng,
}

impl Client {
    async fn run(mut self, stop: CancellationToken) {
        while !stop.is_cancelled() {
            let address = *self.random.choice(&self.addresses).unwrap();
            let Ok(mut kv) = Kv::connect(address, TIMEOUT).await else {
                sleep(Duration::from_millis(50)).await;
                continue;
            };
            for _ in 0..50 {
                if stop.is_cancelled() || self.call(&mut kv).await.is_none() {
                    break;
                }
                sleep(self.pause).await;
            }
        }
    }

    /// Makes and records one call. `None` if it got no answer.
    async fn call(&mut self, kv: &mut Kv) -> Option<()> {
        let (key, token) = self.ledger.lock().draw(&mut self.random);
        let called = self.began.elapsed();
        let (action, answered) = match self.random.u8(..100) {
            0..2 => return kv.try_run(&format!("SET ballast {}", "x".repeat(BALLAST_BYTES))).await.ok(),
            2..50 => {
                let value: Option<String> = kv.try_run(&format!("GET {key}")).await.ok()?;
                (Action::Get { value: value.unwrap_or_default() }, true)
            }
            50..60 => {
                let answered = kv.try_run::<()>(&format!("SET {key} {token}")).await.is_ok();
                (Action::Set { value: token }, answered)
            }
            _ => {
                let length = kv.try_run(&format!("APPEND {key} {token}")).await.ok();
                (Action::Append { tail: token, length }, length.is_some())
            }
        };
        let returned = answered.then(|| self.began.elapsed());
        let mut ledger = self.ledger.lock();
        ledger.answered_writes += usize::from(answered && !matches!(action, Action::Get { .. }));
        ledger.records.push(Record { key, action, called, returned });
        if !answered {
            ledger.give_up(key);
        }
        answered.then_some(())
    }
}
