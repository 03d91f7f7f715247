//! One path's rounds, and the table that compares them.

use crate::{
    paths::{Figures, Path},
    processor::Usage,
};

const WARM_UP_SECONDS: u64 = 1;

pub struct Series {
    pub name: String,
    path: Path,
    /// The process between the client and the database.
    middle: Option<u32>,
    /// The name of a second series to compare it with.
    beside: Option<String>,
    /// How many times longer than the others it runs.
    stretch: u64,
    rounds: Vec<Round>,
    /// Those of the warm-ups too.
    pub transactions: f64,
}

struct Round {
    figures: Figures,
    /// Processor time for each transaction.
    machine_us: f64,
    middle_us: f64,
}

impl Series {
    pub fn new(name: &str, path: Path) -> Self {
        Self {
            name: name.to_owned(),
            path,
            middle: None,
            beside: None,
            stretch: 1,
            rounds: Vec::new(),
            transactions: 0.0,
        }
    }

    pub fn through(mut self, pid: u32) -> Self {
        self.middle = Some(pid);
        self
    }

    pub fn beside(mut self, name: &str) -> Self {
        self.beside = Some(name.to_owned());
        self
    }

    pub fn stretched(mut self, times: u64) -> Self {
        self.stretch = times;
        self
    }

    /// Adds a round, and returns its throughput.
    pub async fn measure(&mut self, seconds: u64) -> f64 {
        if self.rounds.is_empty() {
            self.transactions += self.path.measure(WARM_UP_SECONDS).await.transactions;
        }
        let before = Usage::now(self.middle);
        let figures = self.path.measure(seconds * self.stretch).await;
        let after = Usage::now(self.middle);
        self.transactions += figures.transactions;
        self.rounds.push(Round {
            figures,
            machine_us: (after.machine - before.machine) * 1e6 / figures.transactions,
            middle_us: (after.middle - before.middle) * 1e6 / figures.transactions,
        });
        figures.tps
    }

    /// Within each round. Two medians might come from rounds in which the machine ran at different speeds.
    fn ratios_to(&self, other: &Self) -> String {
        let pairs = self.rounds.iter().zip(&other.rounds);
        let [low, median, high] =
            quartiles(pairs.map(|(own, other)| own.figures.tps / other.figures.tps));
        format!("{median:.2} ({low:.2}-{high:.2})")
    }

    fn median(&self, of: impl Fn(&Round) -> f64) -> f64 {
        quartiles(self.rounds.iter().map(of))[1]
    }
}

fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarters| values[values.len() * quarters / 4])
}

/// The first series is the one that all are compared with.
pub fn print(title: &str, all: &[Series]) {
    println!(
        "\n{title}\n{:36}     tps  ratio (quartiles)  machine us  middle us  middle busy",
        ""
    );
    for series in all {
        let mut line = format!(
            "  {:<34}{:>8.0}{:>19}{:>12.0}{:>11.1}{:>12.0}%",
            series.name,
            series.median(|round| round.figures.tps),
            series.ratios_to(&all[0]),
            series.median(|round| round.machine_us),
            series.median(|round| round.middle_us),
            series.median(|round| round.middle_us * round.figures.tps / 1e4),
        );
        if let Some(other) = all
            .iter()
            .find(|other| Some(&other.name) == series.beside.as_ref())
        {
            line += &format!("  {} of {}", series.ratios_to(other), other.name);
        }
        println!("{line}");
    }
}
