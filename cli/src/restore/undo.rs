//! What a restore says about undoing it. The archive keeps the epoch that the restore ends, as a timeline of
//! its own, so a restore from that timeline's URL is the way back.

use std::time::Duration;

use frappe_api::{admin::Window, backup::Location};
use frappe_backup::{Url, archive::TimelineId};
use frappe_status::{ProblemKind, Status};
use tokio::time::{sleep, timeout};

use crate::{
    change::POLL,
    target::{self, Target},
    time::show_micros,
};

/// The restore has happened, so a bucket that is down must not hold the command up for long.
const PATIENCE: Duration = Duration::from_secs(10);

/// A line for before the question.
pub fn prospect(status: &Status) -> String {
    let Some(archive) = &status.archive else { return String::new() };
    let failure = status.problems.iter().find(|problem| problem.kind == ProblemKind::ArchiveFailed);
    let doubt = match failure {
        Some(failure) => &failure.message[..],
        None if archive.latest_time.is_none() => "the archive has no snapshot yet",
        None => return "The archive keeps what the group holds now, so this can be undone.\n".into(),
    };
    format!("Warning: this may be impossible to undo, unless you run `frappe backup FILE` first: {doubt}\n")
}

/// `before` is the status from before the restore, when the group had at least `held` commands.
pub async fn instructions(target: &Target, before: &Status, held: u64, new_epoch: u64) -> String {
    if before.archive.is_none() {
        return String::new();
    }
    let (epoch, group) = (before.epoch, target::flags_as_given());
    let Ok(Some(window)) = timeout(PATIENCE, last_window(target, epoch, new_epoch)).await else {
        return format!(
            "Epoch {epoch} was not found in the archive. To look for it, run: frappe backup --list {group}\n"
        );
    };
    let Window { url, latest_position, latest_time, .. } = window;
    let command = format!("  frappe restore {} {group}\n", target::quoted(&url));
    match latest_position >= held {
        true => format!("To undo this, run:\n{command}"),
        false => format!(
            "So far the archive has only {latest_position} of the {held} commands from before this restore. \
             To go back to {}, run:\n{command}",
            show_micros(latest_time)
        ),
    }
}

async fn last_window(target: &Target, epoch: u64, new_epoch: u64) -> Option<Window> {
    let timeline = |window: &Window| Some(TimelineId::at(&window.url.parse::<Url>().ok()?.path)?.0);
    let backup_client = target.backup_client(&target.status().await.ok()?).await;
    loop {
        let windows = backup_client.list(&Location::default()).await.ok()?.windows;
        let mut ended: Vec<&Window> = windows.iter().filter(|window| window.epoch == epoch).collect();
        // A copy of the group may have that epoch too. Only this group has the new one.
        let own = windows.iter().find(|window| window.epoch == new_epoch).and_then(timeline);
        ended.retain(|window| own.zip(timeline(window)).is_none_or(|(own, id)| own.owner == id.owner));
        if ended.iter().all(|window| window.url == ended[0].url) {
            return ended.pop().cloned();
        }
        sleep(5 * POLL).await;
    }
}
