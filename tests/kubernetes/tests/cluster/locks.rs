//! The Go example, from its own Dockerfile and manifest.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use futures::future::join_all;
use serde_json::json;
use tokio::time::sleep;

use crate::example::Example;

const CLIENTS: usize = 3;
/// Between a client's rounds, so that the tests beside this one get their share of the machine.
const PAUSE: Duration = Duration::from_millis(200);
/// A time to live that outlasts the test.
const HOUR_MS: u64 = 3_600_000;

async fn draw(locks: &Example, request: &str) -> u64 {
    let drawn = locks.ok("POST /sequences/orders/next", &json!({"request": request})).await;
    drawn["first"].as_u64().unwrap()
}

/// Waits for the lock, and returns its token.
async fn acquire(locks: &Example, name: &str, request: &str, ttl_ms: u64) -> String {
    let body = json!({"request": request, "ttl_ms": ttl_ms, "wait_ms": 60_000});
    let granted = locks.ok(&format!("POST /locks/{name}/acquire"), &body).await;
    granted["token"].as_str().unwrap().into()
}

/// Draws numbers and takes turns at one lock, until it has made a whole round after the change.
/// `tokens` stands for the resource that the lock guards.
async fn client(locks: &Example, id: usize, changed: &Cell<bool>, tokens: &RefCell<Vec<String>>) -> Vec<u64> {
    let mut numbers = Vec::new();
    loop {
        let (is_last, round) = (changed.get(), numbers.len());
        numbers.push(draw(locks, &format!("draw-{id}-{round}")).await);
        let token = acquire(locks, "db", &format!("acquire-{id}-{round}"), HOUR_MS).await;
        tokens.borrow_mut().push(token.clone());
        assert_eq!(locks.get("/locks/db").await["token"], token, "the lock went to another");
        locks.ok("POST /locks/db/release", &json!({"token": token})).await;
        if is_last {
            return numbers;
        }
        sleep(PAUSE).await;
    }
}

#[tokio::test]
async fn no_number_repeats_and_tokens_rise_while_the_leader_is_lost_and_all_are_replaced() {
    let Some(locks) = Example::start("locks").await else { return };
    assert_eq!(draw(&locks, "first").await, 1);
    let kept = acquire(&locks, "kept", "keeper", HOUR_MS).await;

    let (changed, tokens) = (Cell::new(false), RefCell::new(Vec::new()));
    let clients = join_all((0..CLIENTS).map(|id| client(&locks, id, &changed, &tokens)));
    let change = async {
        locks.lose_the_leader_and_replace_all().await;
        changed.set(true);
    };
    let (drawn, ()) = tokio::join!(clients, change);
    assert!(drawn.iter().all(|own| own.len() > 1 && own.is_sorted()), "{drawn:?}");

    // A request that was sent again drew only once, so there is no gap either.
    let mut numbers = drawn.concat();
    numbers.sort();
    let last = numbers.len() as u64 + 1;
    assert_eq!(numbers, (2..=last).collect::<Vec<_>>());
    assert_eq!(draw(&locks, "first").await, 1, "the new members know the old ones' requests");
    assert_eq!(locks.get("/sequences/orders").await["last"], last);

    let held = locks.get("/locks/kept").await;
    assert_eq!(held["token"], kept, "the lock stays with its holder");
    let rival = json!({"request": "rival", "ttl_ms": HOUR_MS});
    assert_eq!(locks.send("POST /locks/kept/acquire", &rival).await.0, 409);

    // Nobody releases this hold, so the new members must let it expire.
    let mut tokens = tokens.into_inner();
    tokens.push(acquire(&locks, "db", "abandoned", 3000).await);
    tokens.push(acquire(&locks, "db", "heir", HOUR_MS).await);
    assert!(tokens.is_sorted_by(|earlier, later| earlier < later), "{tokens:#?}");
}
