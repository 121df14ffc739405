//! Turns the sleeps of SQLite's busy handler into waits for the write lock.
//!
//! After `SQLITE_BUSY` that handler sleeps for up to 100 ms, during which a lock that came free would lie idle. The
//! sleep goes through the VFS, but names no file. So a thread that was just told `SQLITE_BUSY` skips it, and owes
//! the time to its next transaction, which waits at the server and goes on as soon as its turn has come.
//!
//! Threads that share a cell can make each other sleep too much or too little, which does no other harm.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::boundary::system;

const WAS_BUSY: u32 = u32::MAX;
const CELL_BITS: u32 = 10;

/// Each holds 0, [`WAS_BUSY`], or the microseconds that are owed.
static CELLS: [AtomicU32; 1 << CELL_BITS] = [const { AtomicU32::new(0) }; _];

fn own_cell() -> &'static AtomicU32 {
    let spread = (system::thread() as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    &CELLS[(spread >> (u64::BITS - CELL_BITS)) as usize]
}

pub fn note_busy() {
    own_cell().store(WAS_BUSY, Relaxed);
}

/// Returns false if the caller should sleep as usual.
pub fn put_off_sleep(micros: u32) -> bool {
    own_cell().compare_exchange(WAS_BUSY, micros, Relaxed, Relaxed).is_ok()
}

pub fn take_owed_micros() -> u32 {
    Some(own_cell().swap(0, Relaxed)).filter(|&owed| owed != WAS_BUSY).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_sleep_after_busy_is_put_off_and_it_is_owed_once() {
        assert!(!put_off_sleep(5));
        note_busy();
        assert!(put_off_sleep(7) && !put_off_sleep(9));
        assert_eq!([take_owed_micros(), take_owed_micros()], [7, 0]);
        note_busy();
        assert!(take_owed_micros() == 0 && !put_off_sleep(5));
    }
}
