//! The Markdown table of one benchmark: every row is a ratio, with its target beside it.

use std::fmt::{self, Display, Formatter};

#[derive(Clone, Copy)]
pub enum Unit {
    Seconds,
    Bytes,
    Count,
    Share,
}

impl Unit {
    fn format(self, value: f64) -> String {
        let scaled = |scale: f64, unit: &str| format!("{} {unit}", rounded(value / scale));
        match self {
            Self::Seconds if value < 1e-3 => scaled(1e-6, "µs"),
            Self::Seconds if value < 1.0 => scaled(1e-3, "ms"),
            Self::Seconds => scaled(1.0, "s"),
            Self::Bytes if value < MEGABYTE => scaled(1.0, "B"),
            Self::Bytes => scaled(MEGABYTE, "MB"),
            Self::Count => grouped(value),
            Self::Share => format!("{:.1}%", value * 100.0),
        }
    }
}

pub const MEGABYTE: f64 = 1024.0 * 1024.0;

#[derive(Clone, Copy)]
pub enum Target {
    None,
    AtMost(f64),
    Below(f64),
    AtLeast(f64),
    /// Not a target: what the paper measured.
    Paper(f64),
}

impl Target {
    fn verdict(self, ratio: f64) -> String {
        let (sign, bound, met) = match self {
            Self::None => return String::new(),
            Self::Paper(figure) => return format!("the paper: {figure}"),
            Self::AtMost(bound) => ("≤", bound, ratio <= bound),
            Self::Below(bound) => ("<", bound, ratio < bound),
            Self::AtLeast(bound) => ("≥", bound, ratio >= bound),
        };
        format!("{sign} {bound}, {}", if met { "met" } else { "**missed**" })
    }
}

pub struct Report {
    title: String,
    rows: Vec<String>,
    notes: Vec<String>,
}

impl Report {
    pub fn new(title: impl Into<String>) -> Self {
        Self {
            title: title.into(),
            rows: Vec::new(),
            notes: Vec::new(),
        }
    }

    /// `figure` says what `a` and `b` are, as "a / b".
    pub fn ratio(&mut self, figure: &str, unit: Unit, [a, b]: [f64; 2], target: Target) {
        let ratio = a / b;
        self.rows.push(format!(
            "| {figure} | {} | {} | {} | {} |",
            unit.format(a),
            unit.format(b),
            rounded(ratio),
            target.verdict(ratio)
        ));
    }

    pub fn times(&mut self, figure: &str, seconds: [f64; 2], target: Target) {
        self.ratio(figure, Unit::Seconds, seconds, target);
    }

    pub fn note(&mut self, sentence: impl Into<String>) {
        self.notes.push(sentence.into());
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        writeln!(f, "**{}**\n", self.title)?;
        writeln!(f, "| figure (a / b) | a | b | ratio | target |")?;
        writeln!(f, "| --- | ---: | ---: | ---: | --- |")?;
        for row in &self.rows {
            writeln!(f, "{row}")?;
        }
        if !self.notes.is_empty() {
            writeln!(f, "\n{}", self.notes.join("\n"))?;
        }
        Ok(())
    }
}

fn rounded(value: f64) -> String {
    match value {
        ..10.0 => format!("{value:.2}"),
        10.0..100.0 => format!("{value:.1}"),
        _ => grouped(value),
    }
}

/// 1234567 as `1,234,567`.
pub fn grouped(number: impl Into<f64>) -> String {
    let mut text = format!("{:.0}", number.into());
    for comma in (1..text.len().saturating_sub(2)).rev().step_by(3) {
        text.insert(comma, ',');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thousands_are_grouped() {
        let texts = [0, 999, 1_000, 100_000, 4_127_127].map(grouped);
        assert_eq!(texts, ["0", "999", "1,000", "100,000", "4,127,127"]);
    }

    #[test]
    fn a_missed_target_stands_out() {
        let mut report = Report::new("title");
        report.times("slow", [0.003, 0.002], Target::AtMost(1.4));
        let row = "| slow | 3.00 ms | 2.00 ms | 1.50 | ≤ 1.4, **missed** |";
        assert!(report.to_string().contains(row), "{report}");
    }
}
