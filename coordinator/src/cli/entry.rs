//! Starts the command that was asked for.

use std::process::ExitCode;

use anyhow::Context;
use opentelemetry_sdk::trace::SdkTracer;
use tokio::runtime::LocalRuntime;

use super::{
    Command, bench, check, commands, completions, config, console, demo, dev, migrate, serve,
};
use crate::observability::{self, LogFormat, Recorder, Telemetry};

pub fn main() -> ExitCode {
    run().unwrap_or_else(|error| {
        console::print_error(&error);
        ExitCode::FAILURE
    })
}

fn run() -> anyhow::Result<ExitCode> {
    match config::load()?.command {
        Command::Serve(flags) => {
            let log_format = flags.server.log_format;
            return with_telemetry(log_format, None, |tracer| serve::run(flags, tracer));
        }
        Command::Dev(flags) => {
            let (log_format, recorder) = (flags.server.log_format, flags.demo.then(Recorder::new));
            return with_telemetry(log_format, recorder.clone(), |tracer| {
                dev::run(flags, tracer, recorder)
            });
        }
        Command::Admin(command) => return block_on(commands::run(command)),
        Command::Completions { shell } => completions::print(shell)?,
        Command::Check(flags) => return block_on(check::run(flags)),
        Command::Migrate(flags) => block_on(migrate::run(flags))?,
        Command::Bench(flags) => block_on(bench::run(flags))?,
        Command::Demo(flags) => block_on(demo::play(&flags, None))?,
        Command::DemoInventory => block_on(demo::serve_inventory())?,
    }
    Ok(ExitCode::SUCCESS)
}

fn with_telemetry<F>(
    log_format: LogFormat,
    recorder: Option<Recorder>,
    server: impl FnOnce(Option<SdkTracer>) -> F,
) -> anyhow::Result<ExitCode>
where
    F: Future<Output = anyhow::Result<()>>,
{
    let served = Telemetry::start(log_format, recorder).and_then(|telemetry| {
        // The actors have been dropped when this returns, so every span has ended before the flush.
        let served = block_on(server(telemetry.tracer()));
        telemetry.flush();
        served
    });
    match (served, log_format) {
        (Err(error), LogFormat::Json) => {
            observability::json::log_failure(&format!("{error:#}"));
            Ok(ExitCode::FAILURE)
        }
        (served, _) => served.map(|()| ExitCode::SUCCESS),
    }
}

/// Actors and other tasks share one queue here. On actix's own runtime they have two, and a request
/// pays a system call each time it crosses.
fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    LocalRuntime::new()
        .context("cannot start the runtime")?
        .block_on(work)
}
