//! Tests of the `txcoord` binary as people start it: options, telemetry, `dev` and the demo.

mod demo;
mod dev;
mod options;
mod process;
mod telemetry;
