//! What the demo shows. On a terminal it is one screen, drawn again and again; elsewhere it is a line for
//! each step, and the chart at the end.

use std::time::{Duration, Instant};

use console::{Term, style, truncate_str};
use frappe_status::{MemberStatus, Role, Status};
use indicatif::HumanCount;

use super::history::Verdict;
use crate::{print, status::Screen};

pub const FRAME: Duration = Duration::from_millis(100);

const TITLE: &str = "A replicated key-value store in real processes, with fsync and TLS, under load";

const CHART_ROWS: usize = 8;
const BLOCKS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const MARGIN: usize = 9;

/// The chart is laid out for at least this long, so that it seldom has to be rescaled.
const EXPECTED: Duration = Duration::from_secs(20);

pub struct Display {
    screen: Option<Screen>,
    /// How many writes had been acknowledged at each time.
    samples: Vec<(Duration, u64)>,
    steps: Vec<Step>,
}

struct Step {
    title: &'static str,
    at: Duration,
    started: Instant,
    result: Option<String>,
}

impl Display {
    pub fn new() -> Self {
        let screen = Screen::is_available().then(Screen::default);
        if screen.is_none() {
            say(&format!("{TITLE}\n\n"));
        }
        Self { screen, samples: vec![(Duration::ZERO, 0)], steps: Vec::new() }
    }

    pub fn begin(&mut self, title: &'static str) {
        self.steps.push(Step { title, at: self.now(), started: Instant::now(), result: None });
    }

    pub fn end(&mut self, status: &Status) {
        let number = self.steps.len();
        let Some(step) = self.steps.last_mut() else { return };
        let leader = status.leader.as_deref().unwrap_or("nobody");
        step.result = Some(format!("{:4.1} s  {leader} leads", step.started.elapsed().as_secs_f64()));
        if self.screen.is_none() {
            say(&step.line(number, ""));
        }
    }

    pub fn frame(&mut self, at: Duration, acknowledged: u64, status: &Status) {
        self.samples.push((at, acknowledged));
        self.draw(status);
    }

    pub fn conclude(&mut self, status: &Status, verdict: &Verdict) {
        self.draw(status);
        if self.screen.is_none() {
            say(&format!("\n{}", self.chart(80)));
        }
        let Verdict { members, acknowledged, failed, first_error, flaws } = verdict;
        let counts = format!(
            "{} lost, {} repeated, {} out of order, {failed} failed",
            flaws.lost, flaws.repeated, flaws.misplaced
        );
        let counts = if verdict.is_clean() { style(counts).green() } else { style(counts).red() };
        let acknowledged = HumanCount(*acknowledged as u64);
        say(&format!(
            "\nRead back all {acknowledged} acknowledged writes from each of {members} members:\n{}\n",
            counts.bold()
        ));
        if let Some(error) = first_error {
            say(&format!("The first failure: {error}\n"));
        }
    }

    fn draw(&mut self, status: &Status) {
        if self.screen.is_none() {
            return;
        }
        let member = |member: &MemberStatus| match member.role {
            Role::Idle if member.leaving => style(format!("○ {}", member.name)).dim().to_string(),
            _ if !member.ready => style(format!("◌ {}", member.name)).yellow().to_string(),
            Role::Leader => style(format!("★ {}", member.name)).green().bold().to_string(),
            Role::Voter => style(format!("● {}", member.name)).green().to_string(),
            Role::Idle => style(format!("○ {}", member.name)).dim().to_string(),
        };
        let members: Vec<String> = status.members.iter().map(member).collect();
        let steps: String =
            (1..).zip(&self.steps).map(|(number, step)| step.line(number, &status.message)).collect();
        let chart = self.chart(usize::from(Term::stdout().size().1).clamp(30, 110));
        let key = style("★ leader  ● voter  ○ idle  ◌ not ready").dim();
        let text = format!(
            "{}\n{chart}{:MARGIN$}{}\n{:MARGIN$}{key}\n{steps}",
            style(TITLE).bold(),
            "",
            members.join("  "),
            ""
        );
        // A line that wrapped would make the screen jump.
        let fit =
            |line| truncate_str(line, usize::from(Term::stdout().size().1).saturating_sub(1), "…") + "\n";
        let text: String = text.lines().map(fit).collect();
        // A demo that nobody sees still gives its exit status.
        let _ = self.screen.as_mut().map(|screen| screen.draw(&text));
    }

    fn now(&self) -> Duration {
        self.samples.last().map_or(Duration::ZERO, |&(at, _)| at)
    }

    /// The count at any time, between samples too.
    fn count(&self, at: Duration) -> f64 {
        let next = self.samples.partition_point(|&(time, _)| time <= at);
        let (from, before) = self.samples[next - 1];
        let Some(&(to, after)) = self.samples.get(next) else { return before as f64 };
        before as f64 + (after - before) as f64 * (at - from).div_duration_f64(to - from)
    }

    fn chart(&self, width: usize) -> String {
        let columns = width - MARGIN - 1;
        let column = EXPECTED.max(self.now()) / columns as u32;
        let place = |at: Duration| at.div_duration_f64(column) as usize;
        let rate = |index: u32| {
            (self.count(column * (index + 1)) - self.count(column * index)) / column.as_secs_f64()
        };
        let rates: Vec<f64> = (0..place(self.now()) as u32).map(rate).collect();
        let peak = rates.iter().copied().fold(100.0, f64::max);
        let round = 10f64.powf(peak.log10().floor()) / 2.0;
        let top = (peak / round).ceil() * round;

        let mut text = format!("{}\n", style("writes/s").dim());
        for row in (0..CHART_ROWS).rev() {
            let block = |rate: &f64| {
                let eighths = (rate / top * (CHART_ROWS * 8) as f64).round() as usize;
                BLOCKS[eighths.saturating_sub(row * 8).min(8)]
            };
            let label =
                if row == CHART_ROWS - 1 { HumanCount(top as u64).to_string() } else { String::new() };
            let bars: String = rates.iter().map(block).collect();
            text += &format!("{label:>7} │{}\n", style(bars.trim_end()).cyan());
        }
        let mut axis = vec!['─'; columns];
        for (number, step) in ('1'..).zip(&self.steps) {
            axis[place(step.at).min(columns - 1)] = number;
        }
        text + &format!("{:>7} └{}\n", 0, String::from_iter(axis))
    }
}

impl Step {
    fn line(&self, number: usize, doing: &str) -> String {
        let result = self.result.clone().unwrap_or_else(|| style(format!(" {doing}")).dim().to_string());
        format!("{number:>7}  {:<40}{result}\n", self.title)
    }
}

fn say(text: &str) {
    // As in `draw`.
    let _ = print(text);
}
