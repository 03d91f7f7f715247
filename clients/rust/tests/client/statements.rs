//! Values, rows, batches and streams.

use std::fmt::Debug;

use chrono::{DateTime, NaiveDate, Utc};
use futures_util::TryStreamExt;

use crate::fixture::*;

async fn survives<T: Into<Value> + FromValue + Clone + PartialEq + Debug>(kind: &str, value: T) {
    let row = sql(format!("select $1::{kind}"))
        .bind(value.clone())
        .fetch_one()
        .await;
    assert_eq!(row.unwrap().get::<T>(0).unwrap(), value, "{kind}");
}

#[tokio::test]
async fn native_types_go_in_and_come_out() {
    with_client(&[], async |_| {
        survives("bool", true).await;
        survives("int2", i16::MIN).await;
        survives("int8", i64::MAX).await;
        survives("numeric", u64::MAX).await;
        survives("float4", 0.1_f32).await;
        survives("float8", f64::NEG_INFINITY).await;
        survives("text", "'; é".to_owned()).await;
        survives("bytea", vec![0_u8, 255]).await;
        survives("int4", None::<i32>).await;
        survives("int4[]", vec![vec![Some(1), None], vec![None, Some(4)]]).await;
        survives("uuid", uuid::Uuid::from_u128(7)).await;
        survives("jsonb", serde_json::json!({"a": [1, null]})).await;
        survives(
            "numeric",
            "-12.50".parse::<rust_decimal::Decimal>().unwrap(),
        )
        .await;
        for year in [-43, 2024, 12345] {
            let moment = NaiveDate::from_ymd_opt(year, 3, 15)
                .unwrap()
                .and_hms_micro_opt(1, 2, 3, 4)
                .unwrap();
            survives("date", moment.date()).await;
            survives("time", moment.time()).await;
            survives("timestamp", moment).await;
            survives::<DateTime<Utc>>("timestamptz", moment.and_utc()).await;
        }
        let interval: Value = sql("select interval '1 day'").fetch_one().await?.get(0)?;
        survives("interval", interval).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_cell_that_does_not_fit_is_an_error_that_names_it() {
    with_client(&[], async |_| {
        let row = sql("select 300 as big, null::int as nothing, 0.1::float8 as fine")
            .fetch_one()
            .await?;
        for (result, words) in [
            (
                row.get::<i8>("big").map(drop),
                "\"big\" holds int4, which does not fit i8",
            ),
            (row.get::<i32>(1).map(drop), "holds NULL"),
            (row.get::<f32>("fine").map(drop), "does not fit f32"),
            (row.get::<i32>("other").map(drop), "among [\"big\", "),
            (row.get::<i32>(3).map(drop), "no column 3"),
        ] {
            let error = refused(result, Reason::UnexpectedResult);
            assert!(error.message().contains(words), "{error}");
        }
        refused(
            sql("select k from item").fetch_one().await,
            Reason::UnexpectedResult,
        );
        assert_eq!(
            sql("select k from item").fetch_all().await?.columns()[0].type_name,
            "int4"
        );
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn errors_are_typed_and_a_lone_statement_is_all_or_nothing() {
    with_client(&[], async |env| {
        insert(1).await?;
        let error = refused(insert(1).await, Reason::SqlError);
        assert_eq!(
            (error.sqlstate(), error.constraint(), error.is_retryable()),
            (Some("23505"), Some("item_pkey"), false)
        );
        refused(
            sql("delete from item").expect_rows(2).execute().await,
            Reason::RowCountMismatch,
        );
        refused(
            sql("delete from item")
                .data_source("missing")
                .execute()
                .await,
            Reason::InvalidRequest,
        );
        env.db.assert_items(&[1]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_reply_may_pass_the_usual_grpc_limit() {
    with_client(&[], async |_| {
        let text: String = sql("select repeat('x', 6000000)")
            .fetch_one()
            .await?
            .get(0)?;
        assert_eq!(text.len(), 6_000_000);
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_batch_runs_for_every_row_or_none() {
    with_client(&[], async |env| {
        let add = || sql("insert into item values ($1::int + $2::int) returning k").bind(10);
        let batch = tokio::spawn(carry(add().execute_batch([[1], [2]]))).await??;
        assert_eq!(batch.rows_affected, [1, 1]);
        assert_eq!(batch.returned.rows()[1].get::<i32>(0)?, 12);
        let error = refused(add().execute_batch([[3], [1]]).await, Reason::SqlError);
        assert_eq!(error.metadata("statement_index"), Some("1"));
        env.db.assert_items(&[11, 12]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_stream_outside_a_scope_commits_at_its_end_and_only_then() {
    with_client(&[], async |env| {
        let fill = || sql("insert into item select generate_series(1, 5000) returning k").stream();
        assert!(fill().await?.next_row().await?.is_some());
        env.db.until_no_transaction().await;
        env.db.assert_items(&[]).await;
        let rows: Vec<Row> = fill().await?.try_collect().await?;
        assert_eq!(rows[4999].get::<i32>("k")?, 5000);
        assert_eq!(env.db.items().await.len(), 5000);
        let failing = scope(Required, async || {
            sql("select 1 / (k - 4000) from item")
                .stream()
                .await?
                .try_collect::<Vec<_>>()
                .await
        });
        assert_eq!(
            refused(failing.await, Reason::SqlError).sqlstate(),
            Some("22012")
        );
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn unread_streams_stall_nobody_else() {
    with_client(&["--pool-size", "8"], async |env| {
        let mut unread = Vec::new();
        for _ in 0..4 {
            unread.push(
                sql("select repeat('x', 100000), generate_series(1, 100000)")
                    .stream()
                    .await?,
            );
        }
        env.db.until_sessions(4, "wait_event = 'ClientWrite'").await;
        for key in 0..20 {
            insert(key).await?;
        }
        assert_eq!(env.db.items().await.len(), 20);
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_write_inside_a_streams_loop_works_at_any_size() {
    with_client(&["--busy-timeout", "1s"], async |env| {
        let writing = scope(Required, async || {
            let wide = "select generate_series(1, 50000), repeat('x', 500)";
            let (mut rows, mut count) = (sql(wide).stream().await?, 0);
            while let Some(row) = rows.next_row().await? {
                count += 1;
                assert_eq!(row.get::<i64>(0)?, count);
                if count % 20_000 == 1 {
                    insert(count).await?;
                }
            }
            Ok(count)
        });
        assert_eq!(writing.await?, 50_000);
        env.db.assert_items(&[1, 20_001, 40_001]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn session_state_is_warned_of() {
    with_client(&[], async |_| {
        let result = sql("set search_path to north").fetch_all().await?;
        assert!(result.warnings()[0].contains("SET LOCAL"));
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_deferred_begin_goes_with_whatever_needs_the_scope_first() {
    let env = Env::start().await;
    let builder = Client::builder(env.server.endpoint()).defer_begin(true);
    let test = async {
        scope(Required, async || {
            assert_eq!(current_scope().unwrap().transaction_id, None);
            insert(1).await?;
            as_callee(insert(2)).await
        })
        .await?;
        scope(Required, async || scope(Nested, || insert(3)).await).await?;
        let swallowed = scope(Required, async || {
            refused(insert(1).await, Reason::SqlError);
            Ok(())
        });
        refused(swallowed.await, Reason::UnexpectedRollback);
        scope(Required, async || {
            assert!(as_callee(insert(4)).await.is_err());
            begin_now().await?;
            as_callee(insert(5)).await
        })
        .await
    };
    let client = builder.build().unwrap();
    client.as_current(Box::pin(test)).await.unwrap();
    env.db.assert_items(&[1, 2, 3, 5]).await;
}
