use std::io::{self, Read};

use frappe_sdk::{Entry, Replica, Snapshot, StateMachine};

struct Counter(u64);

impl StateMachine for Counter {
    type Output = u64;
    fn apply(&mut self, _entry: &Entry) -> u64 {
        self.0 += 1;
        self.0
    }
    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        Ok(io::Cursor::new(self.0.to_string()))
    }
    fn restore(&mut self, snapshot: Option<Snapshot>) -> io::Result<()> {
        let text = snapshot.map_or(Ok("0".into()), io::read_to_string)?;
        self.0 = text.parse().map_err(io::Error::other)?;
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), frappe_sdk::Error> {
    let counter = Replica::start(Counter(0)).await?;
    println!("my increment made it {}", counter.execute("increment").await?);
    println!("now it is {}", counter.read(|counter| counter.0).await?);
    Err(counter.stopped().await)
}
