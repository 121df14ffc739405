//! Apps of every habit, well and unwell, second by second.

use super::{AppState::*, *};

const SECOND: Micros = 1_000_000;

struct Scene {
    watch: AppWatch,
    now: Micros,
    committed: u64,
    wants_snapshot: bool,
}

impl Scene {
    fn new() -> Self {
        Self { watch: AppWatch::new(10 * SECOND, 0), now: 0, committed: 0, wants_snapshot: false }
    }

    fn subscribed() -> Self {
        let mut scene = Self::new();
        scene.watch.subscribed();
        scene
    }

    /// An app that has promised to report, and has done so for a minute.
    fn with_sdk() -> Self {
        let mut scene = Self::subscribed();
        scene.stays(Following, 60, |scene| scene.report(true));
        scene
    }

    fn report(&mut self, periodic: bool) {
        self.watch.reported(Some(Position(self.committed)), periodic);
    }

    fn pass(&mut self, seconds: u64) -> AppState {
        for _ in 0..seconds {
            self.now += SECOND;
            let demands =
                Demands { committed: Some(Position(self.committed)), snapshot: self.wants_snapshot };
            self.watch.tick(self.now, demands);
        }
        self.watch.state()
    }

    #[track_caller]
    fn stays(&mut self, state: AppState, seconds: u64, mut each_second: impl FnMut(&mut Self)) {
        for second in 0..seconds {
            assert_eq!(self.pass(1), state, "in second {second}");
            each_second(self);
        }
    }
}

#[test]
fn a_frozen_app_is_silent_with_or_without_writes_until_it_reports_again() {
    for writes in [0, 100] {
        let mut scene = Scene::with_sdk();
        scene.stays(Following, 9, |scene| scene.committed += writes);
        scene.stays(Silent, 600, |scene| scene.committed += writes);
        scene.report(true);
        assert_eq!(scene.watch.state(), Following);
        assert_eq!(scene.pass(10), Silent, "one freeze must not make the next take longer to notice");
    }
}

#[test]
fn one_promise_is_enough_and_a_released_sdk_is_known_by_its_repeats() {
    for (periodic, reports, expected) in [(true, 1, Silent), (false, 4, Silent), (false, 3, Following)] {
        let mut scene = Scene::subscribed();
        scene.stays(Following, reports, |scene| scene.report(periodic));
        assert_eq!(scene.pass(10), expected);
    }
}

#[test]
fn a_frozen_app_stays_so_when_its_connection_is_closed_and_its_successor_starts_afresh() {
    let mut scene = Scene::with_sdk();
    scene.pass(30);
    scene.watch.unsubscribed();
    scene.stays(Silent, 600, |_| ());
    scene.watch.subscribed();
    scene.stays(Following, 600, |scene| scene.committed += 1);
}

#[test]
fn another_subscriber_does_not_hide_a_frozen_app() {
    let mut scene = Scene::with_sdk();
    scene.pass(9);
    scene.watch.subscribed();
    assert_eq!(scene.pass(1), Silent);
}

#[test]
fn an_app_that_reports_but_applies_nothing_is_stuck_only_while_commands_wait() {
    let mut scene = Scene::with_sdk();
    let repeat = |scene: &mut Scene| scene.watch.reported(Some(Position::ZERO), true);
    scene.committed = 1;
    scene.stays(Following, 10, repeat);
    scene.stays(Stuck, 60, repeat);
    scene.report(true);
    assert_eq!(scene.watch.state(), Following);
}

#[test]
fn a_slow_app_may_fall_ever_further_behind() {
    let mut scene = Scene::with_sdk();
    scene.stays(Following, 600, |scene| {
        scene.committed += 1000;
        scene.watch.reported(Some(Position(scene.now / (8 * SECOND))), true);
    });
}

#[test]
fn an_app_that_never_reports_or_reports_only_its_version_follows_by_subscribing() {
    let mut scene = Scene::new();
    scene.stays(Absent, 60, |_| ());
    scene.watch.subscribed();
    scene.stays(Following, 600, |scene| scene.committed += 1);
    scene.watch.reported(None, false);
    scene.stays(Following, 600, |scene| scene.committed += 1);
    assert!(scene.watch.is_steady());
}

#[test]
fn an_app_that_reports_after_applying_may_rest_but_not_ignore_commands() {
    let busy = || {
        let mut scene = Scene::subscribed();
        scene.stays(Following, 60, |scene| {
            scene.committed += 1;
            scene.report(false);
        });
        scene
    };
    busy().stays(Following, 3600, |_| ());
    let mut scene = busy();
    scene.committed += 1;
    assert_eq!(scene.pass(11), Stuck);
}

#[test]
fn an_app_may_report_once_a_minute_or_once_in_a_thousand_commands() {
    let mut scene = Scene::subscribed();
    scene.stays(Following, 600, |scene| {
        scene.committed += 5;
        if scene.now % (60 * SECOND) == SECOND {
            scene.report(false);
        }
    });

    let mut scene = Scene::subscribed();
    scene.stays(Following, 29, |scene| {
        scene.committed += 100;
        if scene.committed % 1000 == 0 {
            scene.report(false);
        }
    });
    scene.stays(Following, 3600, |_| ());
}

#[test]
fn a_snapshot_may_take_minutes_to_capture_and_any_time_to_save() {
    let mut scene = Scene::with_sdk();
    (scene.wants_snapshot, scene.committed) = (true, 10);
    scene.stays(Following, 290, |_| ());
    scene.stays(Following, 3600, |scene| scene.watch.saved_piece());
    assert_eq!(scene.pass(300), Silent);
}

#[test]
fn a_snapshot_that_is_asked_of_a_frozen_app_does_not_excuse_it() {
    let mut scene = Scene::with_sdk();
    scene.pass(6);
    scene.wants_snapshot = true;
    assert_eq!(scene.pass(4), Silent);
}

#[test]
fn an_app_that_loads_a_snapshot_is_not_frozen() {
    let mut scene = Scene::subscribed();
    scene.report(true);
    scene.watch.unsubscribed();
    scene.watch.loaded_piece();
    scene.stays(Loading, 3600, |scene| scene.watch.loaded_piece());
    scene.stays(Loading, 290, |_| ());
    scene.watch.subscribed();
    assert_eq!(scene.watch.state(), Following);

    let mut keeps_its_subscription = Scene::with_sdk();
    keeps_its_subscription.watch.loaded_piece();
    keeps_its_subscription.stays(Following, 290, |scene| scene.committed += 1);
}

#[test]
fn an_app_may_subscribe_again_but_one_that_has_gone_is_absent() {
    let mut scene = Scene::with_sdk();
    scene.watch.unsubscribed();
    assert!(!scene.watch.is_steady());
    assert_eq!([scene.pass(1), scene.pass(1)], [Following, Absent]);
}

#[test]
fn workers_that_subscribe_and_crash_count_again_once_one_has_lasted() {
    let mut scene = Scene::new();
    for boot in 0..10 {
        scene.watch.subscribed();
        assert_eq!(scene.pass(1), if boot < 3 { Following } else { Absent });
        scene.watch.unsubscribed();
        assert_eq!(scene.watch.state(), Absent);
    }
    scene.watch.subscribed();
    assert_eq!([scene.pass(4), scene.pass(1)], [Absent, Following]);
}

#[test]
fn the_app_is_not_blamed_for_its_sidecar() {
    let mut scene = Scene::with_sdk();
    scene.now += 3600 * SECOND;
    assert_eq!(scene.pass(1), Following);

    for _ in 0..60 {
        scene.now += SECOND;
        scene.watch.tick(scene.now, Demands { committed: None, snapshot: false });
        scene.report(true);
    }
    scene.committed = 5;
    assert_eq!(scene.pass(1), Following);
}

#[test]
fn an_app_stops_being_steady_long_before_it_is_unresponsive() {
    let mut scene = Scene::with_sdk();
    assert!(scene.watch.is_steady());
    assert_eq!((scene.pass(5), scene.watch.is_steady()), (Following, false));
}

#[test]
fn a_watch_that_is_turned_off_finds_nothing() {
    let mut scene = Scene { watch: AppWatch::new(0, 0), ..Scene::new() };
    assert_eq!(scene.pass(60), Following);
    scene.watch.subscribed();
    scene.report(true);
    assert_eq!((scene.pass(60), scene.watch.is_steady()), (Following, false));
}
