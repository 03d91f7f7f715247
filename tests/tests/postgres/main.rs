//! The PostgreSQL port, through a stock driver, PostgreSQL's own programs and raw messages.

mod cancel;
mod cluster;
mod copy;
mod differential;
mod functions;
mod fuzz;
mod limits;
mod login;
mod lost;
mod operations;
mod pins;
mod programs;
mod round_trips;
mod settings;
mod spring;
mod statements;
mod transactions;
