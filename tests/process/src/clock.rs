//! Wall clocks that a test can step, through libfaketime. The monotonic clock stays true.

use std::{fs, path::PathBuf, process::Command, sync::LazyLock};

use crate::Member;

/// The `faketime` command would run the sidecar as a child, so it is only asked where its library is.
static LIBRARY: LazyLock<String> = LazyLock::new(|| {
    let asked = Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]).output();
    String::from_utf8(asked.expect("faketime, which tests/run installs").stdout).unwrap().trim().into()
});

impl Member {
    /// From its next start on, the sidecar's wall clock is off by `seconds`, until it is stepped.
    pub fn fake_clock(&mut self, seconds: i64) {
        self.step_clock(seconds);
        self.wrapper = vec![
            "env".into(),
            format!("LD_PRELOAD={}", *LIBRARY),
            format!("FAKETIME_TIMESTAMP_FILE={}", self.clock_file().display()),
            "FAKETIME_NO_CACHE=1".into(),
            "FAKETIME_DONT_FAKE_MONOTONIC=1".into(),
        ];
    }

    /// Sets how far the faked clock is ahead of the true one.
    pub fn step_clock(&self, seconds: i64) {
        let draft = self.volume.with_extension("draft");
        fs::write(&draft, format!("{seconds:+}\n")).unwrap();
        fs::rename(draft, self.clock_file()).unwrap();
    }

    fn clock_file(&self) -> PathBuf {
        self.volume.with_extension("clock")
    }
}

/// libfaketime leaves two files behind when its process is killed. A `faketime` command that later gets the
/// same process id would fail on them.
pub(crate) fn remove_leftovers(pid: u32) {
    for name in ["faketime_shm", "sem.faketime_sem"] {
        drop(fs::remove_file(format!("/dev/shm/{name}_{pid}")));
    }
}
