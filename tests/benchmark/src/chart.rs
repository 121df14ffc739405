//! Throughput over time, as SVG.

use std::time::Duration;

use crate::timeline::WINDOW;

const COLOURS: [&str; 2] = ["#0b6bcb", "#c2570c"];
const LEFT: f64 = 70.0;
const TOP: f64 = 60.0;
const WIDTH: f64 = 620.0;
const HEIGHT: f64 = 220.0;

pub struct Line {
    pub name: &'static str,
    /// One for each [`WINDOW`].
    pub rates: Vec<f64>,
    /// When the change began, and how long it took.
    pub from: Duration,
    pub took: Duration,
}

pub fn draw(lines: &[Line]) -> String {
    let window = WINDOW.as_secs_f64();
    let seconds = lines.iter().map(|line| line.rates.len() as f64 * window).fold(1.0, f64::max).ceil();
    let most = lines.iter().flat_map(|line| line.rates.iter().copied()).fold(1.0, f64::max);
    let step = (most / 4000.0).ceil() * 1000.0;
    let x = |time: f64| LEFT + WIDTH * time / seconds;
    let y = |rate: f64| TOP + HEIGHT * (1.0 - rate / (4.0 * step));

    let mut parts = vec![
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 720 320" font-family="sans-serif" font-size="13">"#.into(),
        r#"<rect width="720" height="320" fill="white"/>"#.into(),
        format!(r#"<text x="{LEFT}" y="22" font-weight="bold">Writes a second while all three members are replaced</text>"#),
    ];
    for rate in (0..=4).map(|tick| f64::from(tick) * step) {
        parts.push(format!(r##"<path d="M{LEFT} {:.1}h{WIDTH}" stroke="#ddd"/>"##, y(rate)));
        parts.push(format!(
            r#"<text x="{}" y="{:.1}" text-anchor="end">{rate}</text>"#,
            LEFT - 8.0,
            y(rate) + 4.0
        ));
    }
    for second in (0..=seconds as u32).step_by(1 + seconds as usize / 12) {
        parts.push(format!(
            r#"<text x="{:.1}" y="302" text-anchor="middle">{second} s</text>"#,
            x(second.into())
        ));
    }
    for (index, (line, colour)) in lines.iter().zip(COLOURS).enumerate() {
        let point =
            |(index, &rate): (usize, &f64)| format!("{:.1},{:.1}", x((index as f64 + 0.5) * window), y(rate));
        let points = line.rates.iter().enumerate().map(point).collect::<Vec<_>>().join(" ");
        parts
            .push(format!(r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>"#));
        let (from, to) = (x(line.from.as_secs_f64()), x((line.from + line.took).as_secs_f64()));
        let (level, name, took) = (36.0 + 14.0 * index as f64, line.name, line.took.as_secs_f64());
        parts.push(format!(r#"<path d="M{from:.1} {level}H{to:.1}" stroke="{colour}" stroke-width="6"/>"#));
        parts.push(format!(
            r#"<text x="{:.1}" y="{}" fill="{colour}">{name}: {took:.2} s</text>"#,
            to + 6.0,
            level + 4.0
        ));
    }
    parts.join("\n") + "\n</svg>\n"
}
