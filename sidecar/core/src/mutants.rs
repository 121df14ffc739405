//! Deliberate faults, with which the simulator proves that its checks can fail.
//!
//! Without the `mutants` feature [`broken`] is the constant `false`, so nothing of them is compiled.

#[cfg(feature = "mutants")]
thread_local! {
    static ACTIVE: std::cell::Cell<&'static str> = const { std::cell::Cell::new("") };
}

/// Switches on one fault, for this thread.
#[cfg(feature = "mutants")]
pub fn activate(name: &'static str) {
    ACTIVE.set(name);
}

#[cfg(feature = "mutants")]
pub fn broken(name: &str) -> bool {
    ACTIVE.get() == name
}

#[cfg(not(feature = "mutants"))]
#[inline(always)]
pub const fn broken(_name: &str) -> bool {
    false
}
