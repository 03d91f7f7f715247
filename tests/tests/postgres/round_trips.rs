//! What each request costs in round trips to the database.

use txcoord_tests::{
    postgres::{Raw, message::*},
    prelude::Duration,
};

use crate::lost::behind_proxy;

#[tokio::test]
async fn control_is_free_and_a_statement_or_a_pipeline_takes_one() {
    let (env, proxy) = behind_proxy(Duration::from_millis(200), &["--pool-size", "1"]).await;
    let (mut raw, mut callee) = (
        Raw::connect(&env.port_url()).await,
        Raw::connect(&env.port_url()).await,
    );
    raw.ask(&[parse("put", "insert into item values ($1)"), sync()])
        .await;
    callee.query("set work_mem = 99").await;
    proxy.take_round_trips();
    let put = |key| [bind("", "put", &[key]), describe('P', ""), execute("", 0)].concat();
    let costs = async |raw: &mut Raw, messages: &[Vec<u8>], expected| {
        let lines = raw.ask(messages).await;
        assert!(lines.iter().all(|line| !line.starts_with('E')), "{lines:?}");
        assert_eq!(proxy.take_round_trips(), expected, "{lines:?}");
        lines
    };
    let context =
        costs(&mut raw, &[query("begin; select txcoord.context()")], 0).await[2][2..].to_owned();
    costs(&mut raw, &[put("1"), sync()], 1).await;
    costs(&mut raw, &[query("savepoint a")], 0).await;
    costs(&mut raw, &[query("select count(*) from item")], 1).await;
    costs(&mut raw, &[query("release a; commit")], 1).await;
    assert!(!context.is_empty());
    costs(
        &mut raw,
        &[
            statement("begin"),
            put("2"),
            put("3"),
            statement("commit"),
            sync(),
        ],
        1,
    )
    .await;
    costs(&mut raw, &[put("4"), put("5"), sync()], 1).await;
    costs(&mut callee, &[query("select 1")], 1).await;
    let context =
        costs(&mut raw, &[query("begin; select txcoord.context()")], 0).await[2][2..].to_owned();
    costs(
        &mut callee,
        &[query(&format!("begin; select txcoord.join('{context}')"))],
        0,
    )
    .await;
    costs(&mut callee, &[query("insert into item values (6)")], 1).await;
    costs(&mut callee, &[query("commit")], 0).await;
    costs(&mut raw, &[put("7"), sync()], 1).await;
}
