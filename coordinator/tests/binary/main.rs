//! Tests of the `txcoord` binary as people start it: options, telemetry, strain, `dev` and the demo.

mod demo;
mod dev;
mod options;
mod process;
mod strain;
mod telemetry;
