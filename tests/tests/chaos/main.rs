//! A bank under injected faults, and directed tests of the faults that are hardest to answer.
//!
//! [`bank`] has [`teller`]s send [`transfer`]s while it injects [`faults`]. Whatever a teller is
//! told goes into [`records`], which [`audit`] holds against the database. [`topology`] and
//! [`site`] know which processes there are, and [`dialect`] alone what differs between databases.
//! [`variants`] has the runs, in some of which each teller is a [`port_teller`].

mod audit;
mod bank;
mod dialect;
mod directed;
mod faults;
mod port_teller;
mod records;
mod site;
mod teller;
mod topology;
mod transfer;
mod variants;
