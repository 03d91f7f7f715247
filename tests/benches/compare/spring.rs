//! The Spring application in `clients/spring`, kept running so that its code stays compiled.

use std::{env, process::Stdio};

use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    process::{Child, ChildStdout, Command},
};

use crate::paths::Figures;

const COMPILING_SECONDS: u64 = 20;

pub struct Application {
    process: Box<Child>,
    counts: Lines<BufReader<ChildStdout>>,
}

impl Application {
    pub async fn start(url: &str, uses_starter: bool) -> Self {
        let classes = env::var("BENCH_CLASSPATH").expect("scripts/bench sets BENCH_CLASSPATH");
        let mut process = Command::new("java")
            .args([
                "-cp",
                &classes,
                "txcoord.spring.Bench",
                url,
                &uses_starter.to_string(),
            ])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .expect("start Java");
        let counts = BufReader::new(process.stdout.take().expect("a piped stdout")).lines();
        let mut application = Self {
            process: Box::new(process),
            counts,
        };
        application.measure(COMPILING_SECONDS).await;
        application
    }

    pub async fn measure(&mut self, seconds: u64) -> Figures {
        let orders = self.process.stdin.as_mut().expect("a piped stdin");
        let order = format!("{seconds}\n");
        orders
            .write_all(order.as_bytes())
            .await
            .expect("the application runs");
        let line = self.counts.next_line().await.ok().flatten();
        let transactions: f64 = line
            .and_then(|line| line.parse().ok())
            .expect("a count of transactions");
        Figures {
            tps: transactions / seconds as f64,
            transactions,
        }
    }
}
