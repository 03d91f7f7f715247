//! A server whose binary log holds statements, where InnoDB takes no write under READ COMMITTED.

use crate::prelude::*;

on_both_servers!(the_ledger_and_the_marks_work);

async fn the_ledger_and_the_marks_work(launch: Launch) {
    let env = MariaEnv::on(launch(&[
        "log_bin = binlog",
        "binlog_format = STATEMENT",
        "transaction_isolation = READ-COMMITTED",
    ]))
    .await;
    let keyed = |key| Required.at(RepeatableRead).keyed(key);
    env.once(keyed("k"), insert(1)).await.unwrap();
    env.once(keyed("k"), insert(2))
        .await
        .refused("ALREADY_COMMITTED");
    assert_eq!(env.outcome_of_key("k").await, Ok(Committed));
    assert_eq!(env.outcome_of_key("unused").await, Ok(RolledBack));
    env.once(Required, insert(3))
        .await
        .refused("SQL_ERROR")
        .says("BINLOG_FORMAT");
    env.db.assert_items(&[1]).await;

    let ledger = format!("{}_txcoord", env.db.name());
    env.db
        .run(&format!(
            "set session transaction isolation level repeatable read;
             insert into {ledger}.commit_marks values ('old', 1)"
        ))
        .await;
    Server::start(&env.db.url(), &[], &[]).await;
    let are_old = format!("select distinct mark = 1 from {ledger}.commit_marks");
    assert_eq!(env.db.run(&are_old).await, ["0"]);

    // A replica must get the ledger's id from the log, and not draw its own.
    let id = env
        .db
        .text(&format!("select id from {ledger}.ledger_identity"))
        .await;
    let mut log = Vec::new();
    for file in env.db.run("show binary logs").await {
        let folder = env.db.text("select @@datadir").await;
        log.extend(std::fs::read(format!("{folder}/{file}")).unwrap());
    }
    assert!(log.windows(id.len()).any(|bytes| bytes == id.as_bytes()));
}
