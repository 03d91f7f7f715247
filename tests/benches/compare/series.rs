//! One path's rounds, and the table that compares them.

use crate::paths::{Figures, Path};

const WARM_UP_SECONDS: u64 = 1;

pub struct Series {
    pub name: String,
    path: Path,
    /// The index of the series that has the same mode and nothing changed.
    plain: Option<usize>,
    rounds: Vec<Figures>,
    /// Those of the warm-ups too.
    pub transactions: f64,
}

impl Series {
    pub fn new(name: &str, path: Path) -> Self {
        Self {
            name: name.to_owned(),
            path,
            plain: None,
            rounds: Vec::new(),
            transactions: 0.0,
        }
    }

    pub fn variant_of(mut self, plain: usize) -> Self {
        self.plain = Some(plain);
        self
    }

    /// Adds a round, and returns its throughput.
    pub async fn measure(&mut self, seconds: u64) -> f64 {
        let warm_up = self.path.measure(WARM_UP_SECONDS).await;
        let figures = self.path.measure(seconds).await;
        self.transactions += warm_up.transactions + figures.transactions;
        self.rounds.push(figures);
        figures.tps
    }

    /// The quartiles of the ratios within each round. Two medians might come from rounds in which
    /// the machine ran at different speeds.
    fn ratios_to(&self, other: &Self) -> [f64; 3] {
        let pairs = self.rounds.iter().zip(&other.rounds);
        let mut ratios: Vec<f64> = pairs.map(|(own, other)| own.tps / other.tps).collect();
        ratios.sort_by(f64::total_cmp);
        [1, 2, 3].map(|quarters| ratios[ratios.len() * quarters / 4])
    }

    fn median_round(&self) -> Figures {
        let mut rounds = self.rounds.clone();
        rounds.sort_by(|a, b| a.tps.total_cmp(&b.tps));
        rounds[rounds.len() / 2]
    }
}

pub fn print(title: &str, all: &[Series], direct: &Series) {
    println!("\n{title:<44}     tps  ratio  quartiles  p50 ms  p99 ms  of plain");
    for series in all {
        let Figures {
            tps, latencies_ms, ..
        } = series.median_round();
        let [low, ratio, high] = series.ratios_to(direct);
        let mut line = format!(
            "  {:<42}{tps:>8.0}{ratio:>7.2}{low:>6.2}-{high:.2}",
            series.name
        );
        if let Some((p50, p99)) = latencies_ms {
            line += &format!("{p50:>8.2}{p99:>8.2}");
        }
        if let Some(plain) = series.plain {
            line += &format!("{:>10.2}", series.ratios_to(&all[plain])[1]);
        }
        println!("{line}");
    }
}
