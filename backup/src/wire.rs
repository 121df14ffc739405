//! This crate's types as the sidecar's calls carry them.

use frappe_api::{
    admin,
    backup::{BucketSettings, Point},
};

use crate::{
    Settings, Until,
    archive::Window,
    time::{from_micros, to_micros},
};

impl From<Settings> for BucketSettings {
    fn from(settings: Settings) -> Self {
        let Settings { endpoint, region, virtual_hosted, workload_identity, credentials, credentials_source } =
            settings;
        let credentials = credentials.into_iter().collect();
        Self { endpoint, region, virtual_hosted, workload_identity, credentials, credentials_source }
    }
}

impl From<BucketSettings> for Settings {
    fn from(settings: BucketSettings) -> Self {
        let BucketSettings {
            endpoint,
            region,
            virtual_hosted,
            workload_identity,
            credentials,
            credentials_source,
        } = settings;
        let credentials = credentials.into_iter().collect();
        Self { endpoint, region, virtual_hosted, workload_identity, credentials, credentials_source }
    }
}

impl From<Until> for Point {
    fn from(Until { position, time, accept_earlier_end }: Until) -> Self {
        Self { position, time: time.map(to_micros), accept_earlier_end }
    }
}

impl From<Point> for Until {
    fn from(Point { position, time, accept_earlier_end }: Point) -> Self {
        Self { position, time: time.map(from_micros), accept_earlier_end }
    }
}

impl From<Window> for admin::Window {
    fn from(window: Window) -> Self {
        Self {
            url: window.url,
            epoch: window.epoch,
            history: window.history as u64,
            earliest_position: window.earliest_position,
            earliest_time: to_micros(window.earliest_time),
            latest_position: window.latest_position,
            latest_time: to_micros(window.latest_time),
        }
    }
}

/// A member reports only so many windows, which are the newest.
pub const MAX_REPORTED_WINDOWS: usize = 64;

/// From when to when the windows of one history, which are the oldest first, leave a gap.
pub fn gaps(windows: &[admin::Window]) -> impl Iterator<Item = (u64, u64)> {
    let between = windows.windows(2).map(|pair| (pair[0].latest_time, pair[1].earliest_time));
    between.filter(|&(from, to)| to > from.saturating_add(1))
}

/// The earliest and the latest time of the newest window, with those of earlier epochs that lead up to it.
pub fn unbroken_window(windows: &[admin::Window]) -> Option<(u64, u64)> {
    let earliest = gaps(windows).last().map_or(windows.first()?.earliest_time, |(_, to)| to);
    Some((earliest, windows.last()?.latest_time))
}
