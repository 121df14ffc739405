//! Rules that a test can break on purpose, to show that its checks notice. Outside of tests none is ever broken.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mutant {
    CountedBeforeItIsStored,
    ChainIgnoresTheLine,
    VoidSnapshotGoesOn,
    LaterSkipApplied,
    DeletedWithoutGrace,
    LogDeletedFirst,
    OtherGroupExpires,
    AgeIgnored,
    CountIgnored,
    OwnClockTrusted,
    GapThoughAnotherHasTheLog,
    DeadEndLeft,
    IdleSnapshotRepeated,
}

#[cfg(test)]
thread_local! {
    pub static BROKEN: std::cell::Cell<Option<Mutant>> = const { std::cell::Cell::new(None) };
}

#[cfg(test)]
pub fn broken(mutant: Mutant) -> bool {
    BROKEN.get() == Some(mutant)
}

#[cfg(not(test))]
pub fn broken(_: Mutant) -> bool {
    false
}
