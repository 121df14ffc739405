//! The times that a schedule names, in its time zone. Nothing here reads a clock.
//!
//! A schedule is a CronJob's, or else what croner takes besides: seconds, years, `L`, `W` and `#`.

use anyhow::{Context, Result, ensure};
use croner::Cron;
use k8s_openapi::jiff::Timestamp;
use zoned_jiff::tz::TimeZone;

/// The highest value of each of a CronJob's fields. Its week ends with Saturday.
const HIGHEST: [u8; 5] = [59, 23, 31, 12, 6];

pub struct Timetable {
    text: String,
    times: Times,
}

enum Times {
    Cron(Box<Cron>, TimeZone),
    /// So many seconds after the last backup.
    Every(i64),
}

/// A CronJob also takes `?` for any `*`, and `FIRST/STEP` for `FIRST-HIGHEST/STEP`. This spells those out.
fn spell_out(schedule: &str) -> String {
    let fields: Vec<_> = schedule.split_whitespace().collect();
    let seconds = (fields.len() > HIGHEST.len()).then_some(59);
    let mut highest = seconds.into_iter().chain(HIGHEST);
    let spell = |field: &str| {
        let highest = highest.next();
        let item = |item: &str| match (item.split_once('/'), highest) {
            (Some((first, step)), Some(highest)) if !first.contains(['*', '-']) => {
                format!("{first}-{highest}/{step}")
            }
            _ => item.to_owned(),
        };
        field.replace('?', "*").split(',').map(item).collect::<Vec<_>>().join(",")
    };
    fields.into_iter().map(spell).collect::<Vec<_>>().join(" ")
}

fn refusal(schedule: &str) -> String {
    format!("the schedule {schedule:?} is not a cron expression such as \"0 3 * * *\"")
}

impl Times {
    fn parse(schedule: &str, zone: TimeZone) -> Result<Self> {
        let Some(period) = schedule.trim().strip_prefix("@every ") else {
            return Ok(Self::Cron(Box::new(spell_out(schedule).parse()?), zone));
        };
        let seconds = humantime::parse_duration(period.trim())?.as_secs().try_into()?;
        ensure!(seconds >= 1, "the shortest period is 1s");
        Ok(Self::Every(seconds))
    }

    fn next_after(&self, second: i64) -> Result<i64> {
        match self {
            Self::Every(period) => Ok(second.saturating_add(*period)),
            Self::Cron(cron, zone) => {
                let time = zoned_jiff::Timestamp::from_second(second)?.to_zoned_datetime(zone.clone());
                Ok(cron.find_next_occurrence(&time, false)?.timestamp().as_second())
            }
        }
    }
}

impl Timetable {
    pub fn new(schedule: &str, zone: Option<&str>) -> Result<Self> {
        let zone = match zone {
            Some(name) => (TimeZone::get(name).ok().filter(|zone| !zone.is_unknown()))
                .with_context(|| format!("the timeZone {name:?} is not a name such as Europe/Berlin"))?,
            None => TimeZone::UTC,
        };
        Ok(Self {
            text: schedule.into(),
            times: Times::parse(schedule, zone).with_context(|| refusal(schedule))?,
        })
    }

    /// It fails if the schedule names no later time.
    pub fn next_after(&self, time: Timestamp) -> Result<Timestamp> {
        let next = self.times.next_after(time.as_second());
        next.and_then(|second| Ok(Timestamp::from_second(second)?)).with_context(|| refusal(&self.text))
    }

    /// The latest scheduled time that is not after `now`: a backup from then on leaves none due.
    ///
    /// It is found by bisection with [`Self::next_after`], so the two agree even when the clocks change. If they
    /// did not, a backup could be due and yet be thought to exist, over and over.
    pub fn latest(&self, now: Timestamp) -> Result<Timestamp> {
        self.next_after(now)?;
        let (mut low, mut high) = (0, now.as_second());
        while low < high {
            let middle = low.midpoint(high);
            if self.times.next_after(middle)? > now.as_second() {
                high = middle;
            } else {
                low = middle + 1;
            }
        }
        Ok(Timestamp::from_second(high)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time(text: &str) -> Timestamp {
        format!("2026-{text}Z").parse().unwrap()
    }

    /// The next three times in 2026, to the minute. Each must also be the latest until the next one comes.
    fn next(schedule: &str, zone: Option<&str>, after: &str) -> [String; 3] {
        let timetable = Timetable::new(schedule, zone).unwrap();
        let mut last = time(after);
        [(); 3].map(|()| {
            last = timetable.next_after(last).unwrap();
            if matches!(timetable.times, Times::Cron(..)) {
                let end =
                    Timestamp::from_second(timetable.next_after(last).unwrap().as_second() - 1).unwrap();
                assert_eq!([last, end].map(|now| timetable.latest(now).unwrap()), [last; 2], "{schedule}");
            }
            last.to_string()[5..16].to_owned()
        })
    }

    #[test]
    fn a_schedule_means_what_it_does_in_a_cron_job() {
        // The first of January 2026 is a Thursday.
        for (schedule, times) in [
            ("0 0/6 * * *", ["01-01T06:00", "01-01T12:00", "01-01T18:00"]),
            ("50/5,7 0 * * *", ["01-01T00:07", "01-01T00:50", "01-01T00:55"]),
            ("0 ? ? * ?", ["01-01T01:00", "01-01T02:00", "01-01T03:00"]),
            ("0 0 * * mon/2", ["01-02T00:00", "01-05T00:00", "01-07T00:00"]),
            ("0 0 1 FEB/3 *", ["02-01T00:00", "05-01T00:00", "08-01T00:00"]),
            ("0 0 3 * Fri", ["01-02T00:00", "01-03T00:00", "01-09T00:00"]),
            ("0 0 */10 * Fri", ["01-02T00:00", "01-09T00:00", "01-11T00:00"]),
            ("@weekly", ["01-04T00:00", "01-11T00:00", "01-18T00:00"]),
            ("@every 1h30m", ["01-01T01:30", "01-01T03:00", "01-01T04:30"]),
            ("@every 1.5h", ["01-01T01:30", "01-01T03:00", "01-01T04:30"]),
        ] {
            assert_eq!(next(schedule, None, "01-01T00:00:00"), times, "{schedule}");
        }
    }

    #[test]
    fn what_earlier_releases_took_keeps_its_meaning() {
        for schedule in [
            "*/5 * * * * *",
            " 0 3 L * ? ",
            "0 0 15W * *",
            "0 0 * * 5#2",
            "0 0 1 * +MON",
            "0 0 0 * * 7 */2",
            "@DAILY",
        ] {
            let as_written = Times::Cron(Box::new(schedule.parse().unwrap()), TimeZone::UTC);
            let now = time("01-01T00:00:00");
            let next = Timetable::new(schedule, None).unwrap().next_after(now).unwrap();
            assert_eq!(next.as_second(), as_written.next_after(now.as_second()).unwrap(), "{schedule}");
        }
    }

    #[test]
    fn a_time_of_day_comes_once_on_the_days_when_the_clocks_change() {
        let berlin = |schedule, after| next(schedule, Some("Europe/Berlin"), after);
        // On 29 March, 02:00 becomes 03:00. On 25 October, 03:00 becomes 02:00.
        assert_eq!(berlin("30 2 * * *", "03-28T00:00:00"), ["03-28T01:30", "03-29T01:00", "03-30T00:30"]);
        assert_eq!(berlin("30 2 * * *", "10-24T00:00:00"), ["10-24T00:30", "10-25T00:30", "10-26T01:30"]);
        assert_eq!(berlin("@hourly", "03-28T23:30:00"), ["03-29T00:00", "03-29T01:00", "03-29T02:00"]);
        assert_eq!(berlin("@hourly", "10-24T23:30:00"), ["10-25T00:00", "10-25T01:00", "10-25T02:00"]);
    }

    #[test]
    fn a_backup_is_fresh_for_less_than_one_period() {
        let latest = Timetable::new("@every 1h", None).unwrap().latest(time("01-01T12:00:00"));
        assert_eq!(latest.unwrap(), time("01-01T11:00:01"));
    }

    #[test]
    fn a_schedule_that_is_none_or_never_comes_is_refused_by_name() {
        let refusal = |schedule, zone| {
            let latest =
                Timetable::new(schedule, zone).and_then(|times| times.latest(time("01-01T00:00:00")));
            latest.unwrap_err().to_string()
        };
        for schedule in [
            "",
            "daily",
            "61 * * * *",
            "*/0 * * * *",
            "/5 * * * *",
            "0 0 31 2 *",
            "é * * * *",
            "5-é * * * *",
            "@every 0s",
            "@every day",
            "@every 9999999y",
            "TZ=UTC 0 3 * * *",
        ] {
            assert!(refusal(schedule, None).starts_with("the schedule"), "{schedule}");
        }
        for zone in ["", "Berlin", "Local", "Etc/Unknown", "../etc/passwd"] {
            assert!(refusal("@daily", Some(zone)).starts_with("the timeZone"), "{zone}");
        }
    }
}
