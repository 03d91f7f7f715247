//! What an operator sees and does: the client commands, metrics, probes, logs and span events.

mod access;
mod advice;
mod bench;
mod cli;
mod cluster;
mod commands;
mod logs;
mod metrics;
mod monitoring;
mod ps;
mod run;
mod terminal;
