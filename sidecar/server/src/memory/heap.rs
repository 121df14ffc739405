//! Keeps what the allocator holds close to what the sidecar uses. Only glibc needs that.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::Budget;

const TRIM_PERIOD: Duration = Duration::from_millis(100);
const TRIM_PERIOD_AT_EASE: Duration = Duration::from_secs(10);

/// glibc gives each thread a heap of its own, and keeps each at its peak. The threads that take turns
/// at the disk would come to hold several times what the member uses. Call it before any thread starts.
#[expect(unsafe_code, reason = "the only other way to set it is the environment of whoever starts us")]
pub fn share_among_threads() {
    // SAFETY: it takes two numbers, and no other thread has started.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, 2) };
}

/// Large buffers that come and go leave holes in the heap, which stay resident. Giving them back costs page faults
/// later, so it is done often only while callers hold much of the budget. Never returns.
#[expect(unsafe_code, reason = "the standard library has no call for it")]
pub async fn keep_trimming(budget: Arc<Budget>) {
    let mut trimmed = Instant::now();
    loop {
        tokio::time::sleep(TRIM_PERIOD).await;
        if budget.is_under_pressure() || trimmed.elapsed() >= TRIM_PERIOD_AT_EASE {
            trimmed = Instant::now();
            // SAFETY: it takes a number, and touches only memory that is free.
            unsafe { libc::malloc_trim(0) };
        }
    }
}
