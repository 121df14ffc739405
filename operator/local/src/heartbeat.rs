//! How a reader can tell that `frappe dev` still keeps the status up to date.
//!
//! After each pass, `frappe dev` sets the time of its lock file. That needs no room on the disk and no right to
//! the folder, so it can also tell readers that the status could not be written.

use std::{
    fs::File,
    io,
    time::{Duration, SystemTime},
};

use frappe_status::Freshness;

/// A pass follows within a second, and may then wait some seconds for members that do not answer.
const STALE_AFTER: Duration = Duration::from_secs(10);
/// This time on the lock file says that the last pass could not write the status.
const CANNOT_WRITE: SystemTime = SystemTime::UNIX_EPOCH;

pub fn beat(lock: &File, is_published: bool) -> io::Result<()> {
    lock.set_modified(if is_published { SystemTime::now() } else { CANNOT_WRITE })
}

/// `writer_beats` is what the status says of its writer, or `None` if no status has been written yet.
pub fn judge(last_beat: SystemTime, writer_beats: Option<bool>, now: SystemTime) -> Freshness {
    // A beat that lies ahead was made before the clock was set back, and none has followed it.
    let age = now.duration_since(last_beat).unwrap_or_else(|ahead| ahead.duration());
    match writer_beats {
        Some(false) => Freshness::Unverified {
            why: "an older `frappe dev` runs the group, and gives no sign of life".into(),
            advice: "run the group with this release".into(),
        },
        _ if last_beat == CANNOT_WRITE => Freshness::Stale {
            why: "`frappe dev` cannot write it".into(),
            advice: "its log says why; check the folder's permissions and the room on its disk".into(),
        },
        Some(true) if age >= STALE_AFTER => Freshness::Stale {
            why: format!("`frappe dev` has not refreshed it for over {STALE_AFTER:?}"),
            advice: "see whether that process is suspended or its disk hangs".into(),
        },
        _ => Freshness::Fresh,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_recent_beat_is_fresh_and_the_first_release_is_not_called_stale() {
        let now = SystemTime::now();
        let minute = Duration::from_secs(60);
        assert_eq!(judge(now - STALE_AFTER / 2, Some(true), now), Freshness::Fresh);
        assert_eq!(judge(now - minute, None, now), Freshness::Fresh);
        for (beat, beats) in [(now - minute, Some(true)), (now + minute, Some(true)), (CANNOT_WRITE, None)] {
            assert!(matches!(judge(beat, beats, now), Freshness::Stale { .. }));
        }
        assert!(matches!(judge(now - minute, Some(false), now), Freshness::Unverified { .. }));
    }
}
