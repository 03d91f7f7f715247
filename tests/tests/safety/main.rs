//! No hangs, no false answers, limits and access control, a module per topic.

mod connections;
mod database_tls;
mod drain;
mod early_commit;
mod grpc_tls;
mod kill_worker;
mod ledger;
mod ledger_schema;
mod limits;
mod memory;
mod overload;
mod pool;
mod pooler;
mod reload;
mod self_deadlock;
mod sequence;
mod session;
mod session_end;
mod several_hosts;
mod start_up;
mod stricter_than_spring;
mod tokens;
mod unread_session;
mod url_parameters;
