//! How a parameter meets the type that its statement expects.

use txcoord_tests::prelude::*;

const REFUSALS: &[&str] = &["SQL_ERROR", "INVALID_REQUEST"];

#[tokio::test]
async fn an_untyped_placeholder_returns_the_kind_that_was_sent() {
    let env = Env::with(&["--pool-size", "1"]).await;
    let scope = env.begin(Required).await;
    let values = [
        null(),
        boolean(true),
        int(i64::MAX),
        double(1.5),
        text("42"),
        bytes(b"\0\xff"),
        decimal("12.50"),
        uuid("a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
        json("{\"a\": 1}"),
        date("2024-02-29"),
        time("10:00:00.5"),
        timestamp("2024-02-29T10:00:00"),
        timestamptz("2024-02-29T10:00:00Z"),
        array([null(), int(1)]),
        array([array([text("a")]), array([null()])]),
        array([]),
    ];
    // Twice, so that each kind also meets the statement that another kind cached.
    for value in values.iter().chain(&values) {
        assert_eq!(scope.value("select $1".with([value.clone()])).await, *value);
    }
}

#[tokio::test]
async fn text_works_wherever_a_quoted_literal_would() {
    let env = Env::start().await;
    env.db
        .run("insert into item values (1), (2); create sequence ids")
        .await;
    let scope = env.begin(Never).await;
    for (expression, literal) in [
        ("$1 is null", "x"),
        ("concat($1)", "x"),
        ("concat('a', $1, 1)", "x"),
        ("format('%s', $1)", "x"),
        (
            "(select count(*) from item where $1 is null or k = $1)",
            "2",
        ),
        (
            "(select count(*) from item where k = $1 or $1 is null)",
            "2",
        ),
        ("(select count(*) from item where k = any($1))", "{1,5}"),
        ("(select count(*) from item where k in ($1, 7))", "1"),
        (
            "(select count(*) from (select from item limit $1) few)",
            "1",
        ),
        ("coalesce($1, 5)", "7"),
        ("1 + $1", "2"),
        ("true and $1", "yes"),
        ("$1::uuid", "{A0EEBC999C0B4EF8BB6D6BB9BD380A11}"),
        ("$1::date", "Feb 29, 2024"),
        ("timestamp '2024-01-01' + $1", "1 day 2 hours"),
        ("$1::bytea", "\\x00ff"),
        ("jsonb '{\"a\": 1}' @> $1", "{}"),
        ("inet '10.0.0.1' << $1", "10.0.0.0/8"),
        ("int4range(1, 5) && $1", "[4,9)"),
        ("to_tsvector('simple', 'a cat') @@ $1::tsquery", "cat"),
        ("pg_get_serial_sequence($1, 'k') is null", "item"),
        ("setval($1, 3)", "ids"),
        ("$1::item", "(5)"),
    ] {
        let query = format!("select ({expression})::text");
        let truth = env
            .db
            .text(&query.replace("$1", &format!("'{literal}'")))
            .await;
        assert_eq!(
            scope.value(query.with([text(literal)])).await,
            text(&truth),
            "{expression}"
        );
    }
}

#[tokio::test]
async fn an_optional_filter_takes_null_text_or_a_number_in_the_middle_of_a_transaction() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    scope.must("insert into item values (1), (2)").await;
    let filter = "select count(*) from item where $1 is null or k = $1";
    for (value, count) in [(null(), 2), (text("2"), 1), (int(3), 0), (null(), 2)] {
        assert_eq!(scope.value(filter.with([value])).await, int(count));
    }
    assert_eq!(scope.commit().await, Ok(Committed));
    env.db.assert_items(&[1, 2]).await;
}

#[tokio::test]
async fn a_value_goes_into_any_column_that_can_hold_it() {
    let env = Env::start().await;
    let scope = env.begin(Never).await;
    let id = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
    for (index, (column_type, sent, stored)) in [
        ("int2", int(7), int(7)),
        ("numeric", int(i64::MIN), decimal("-9223372036854775808")),
        ("float8", int(3), double(3.0)),
        ("text", int(3), text("3")),
        ("int4", double(3.0), int(3)),
        ("numeric", double(0.1), decimal("0.1")),
        ("float8", decimal("1.5"), double(1.5)),
        ("text", uuid(id), text(id)),
        ("uuid", text(id), uuid(id)),
        ("json", json("[1,2]"), json("[1,2]")),
        (
            "timestamp",
            date("2024-02-29"),
            timestamp("2024-02-29T00:00:00"),
        ),
        (
            "int2[]",
            array([int(1), text("2")]),
            array([int(1), int(2)]),
        ),
    ]
    .into_iter()
    .enumerate()
    {
        env.db
            .run(&format!("create table t{index} (v {column_type})"))
            .await;
        let insert = format!("insert into t{index} values ($1) returning v").with([sent]);
        assert_eq!(scope.value(insert).await, stored, "{column_type}");
    }
}

#[tokio::test]
async fn a_number_that_does_not_fit_is_refused_and_never_wrapped() {
    let env = Env::start().await;
    let scope = env.begin(Never).await;
    for (index, (column_type, value)) in [
        ("int2", int(32_768)),
        ("int2", int(-32_769)),
        ("int4", int(1 << 32)),
        ("oid", int(1 << 32)),
        ("oid", int(-1)),
        ("int8", decimal("9223372036854775808")),
        ("int8", double(1e19)),
        ("int4", double(1.5)),
        ("int4", double(f64::NAN)),
        ("int4", decimal("1.5")),
        ("float4", double(1e39)),
        ("float4", double(1e-60)),
        ("float8", decimal("1e400")),
        ("numeric(3, 1)", int(100)),
        ("int2[]", array([int(1), int(65_537)])),
    ]
    .into_iter()
    .enumerate()
    {
        env.db
            .run(&format!("create table t{index} (v {column_type})"))
            .await;
        let insert = format!("insert into t{index} values ($1) returning v").with([value.clone()]);
        let stored = scope
            .execute(insert)
            .await
            .map(|result| (column_type, value, result.cell()));
        stored.refused_with_any(REFUSALS);
    }
}

#[tokio::test]
async fn a_malformed_value_is_refused() {
    let env = Env::with(&["--pool-size", "1"]).await;
    let seven_deep = (0..7).fold(int(1), |inner, _| array([inner]));
    for (sql_type, value) in [
        ("numeric", decimal("")),
        ("numeric", decimal("1,5")),
        ("uuid", uuid("not one")),
        ("jsonb", json("{")),
        ("date", date("2023-02-29")),
        ("date", date("-")),
        ("date", date("-é-01-01")),
        ("date", date("-99999999999999999999-01-01")),
        ("time", time("25:00:00")),
        ("timestamptz", timestamptz("+")),
        ("float4", bytes(b"\0\0\0\x01")),
        ("int4", array([int(1)])),
        ("int4[]", array([array([int(1)]), array([int(1), int(2)])])),
        ("int4[]", array([int(1), array([int(2)])])),
        ("int4[]", seven_deep),
        ("interval", native(1186, b"short")),
        ("interval", native(u32::MAX, b"")),
    ] {
        let sent = format!("select $1::{sql_type}").with([value.clone()]);
        let answer = env.once(Required, sent).await.map(|result| (value, result));
        answer.refused_with_any(REFUSALS);
    }
    env.once(Required, insert(1)).await.unwrap();
}

#[tokio::test]
async fn a_parameter_is_never_read_as_sql() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let odd = "'); delete from item; -- $2 \\' $$";
    let query = "select concat($1) || '$1' || $$ $2$$ where $2 is not null -- $3";
    let echoed = scope.value(query.with([text(odd), text(odd)])).await;
    assert_eq!(echoed, text(&format!("{odd}$1 $2")));
}

#[tokio::test]
async fn a_timestamp_keeps_its_time_beside_a_date() {
    let env = Env::start().await;
    let earlier = "select date '2024-02-29' < $1".with([timestamp("2024-02-29T10:00:00")]);
    assert_eq!(
        env.once(Required, earlier).await.unwrap().cell(),
        boolean(true)
    );
}

#[tokio::test]
async fn a_wrong_parameter_count_is_found_before_anything_runs() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let statements = [insert(1), "insert into item values ($1)".with([])];
    scope
        .execute_all(statements, false)
        .await
        .refused("INVALID_REQUEST")
        .has("statement_index", "1");
    assert_eq!(scope.items().await, [0; 0]);
}

#[tokio::test]
async fn a_number_acts_as_that_number_would_in_the_sql() {
    let env = Env::with(&["--pool-size", "1"]).await;
    let scope = env.begin(Required).await;
    let numbers = [
        ("2", int(2)),
        ("-1", int(-1)),
        ("3000000000", int(3_000_000_000)),
        ("2.0", double(2.0)),
        ("1.5", double(1.5)),
        ("2.0", decimal("2.0")),
        ("0.25", decimal("0.25")),
    ];
    let whole = &numbers[..2];
    for (expression, numbers) in [
        ("(7 / $1)::numeric(30, 9)", &numbers[..]),
        ("(10 * $1)::numeric(30, 9)", &numbers),
        ("(7::int2 + $1)::numeric(30, 9)", &numbers),
        ("(coalesce(null::int, $1) / 4)::numeric(30, 9)", &numbers),
        ("greatest(1, $1)::numeric(30, 9)", &numbers),
        ("2 = $1", &numbers),
        ("1 < $1", &numbers),
        ("2 in (7, $1)", &numbers),
        ("jsonb_typeof(to_jsonb($1))", &numbers),
        ("interval '1 hour' * $1", &numbers[3..]),
        ("'[5,6,7]'::jsonb -> $1", whole),
        ("'[5,6,7]'::jsonb - $1", whole),
        ("'[5,6,7]'::json ->> $1", whole),
        ("date '2024-01-01' + $1", whole),
        ("date '2024-01-01' - $1", whole),
        ("substring('abcd' from $1)", whole),
        ("left('abcd', $1)", whole),
        ("round(1.2345, $1)", whole),
    ] {
        // Twice, so that each number also meets the statement that another has cached.
        for (literal, value) in numbers.iter().chain(numbers) {
            let query = format!("select ({expression})::text");
            let truth = env
                .db
                .text(&query.replace("$1", &format!("({literal})")))
                .await;
            let answer = scope.value(query.with([value.clone()])).await;
            assert_eq!(answer, text(&truth), "{expression} with {value:?}");
        }
    }
}

#[tokio::test]
async fn a_number_still_compares_with_text_and_real_columns_beside_one_that_needs_its_type() {
    let env = Env::start().await;
    env.db
        .run("create table t as select '7' as code, 0.1::real as share, current_date as day")
        .await;
    let query = "select count(*) from t where code = $1 and share = $2 and day < current_date + $3";
    let found = env.once(Required, query.with([int(7), double(0.1), int(1)]));
    assert_eq!(found.await.unwrap().cell(), int(1));
}

#[tokio::test]
async fn a_double_is_stored_in_full_as_text_and_an_array_may_mix_numbers() {
    let env = Env::start().await;
    env.db.run("create table t (v varchar)").await;
    let scope = env.begin(Required).await;
    let storing = "insert into t values ($1) returning v".with([double(0.00001)]);
    assert_eq!(scope.value(storing).await, text("0.00001"));
    scope.insert(1).await;
    let halving = "update item set k = 8 * $1 where k < $2 returning k";
    assert_eq!(
        scope.value(halving.with([double(0.5), double(1.5)])).await,
        int(4)
    );
    let rounding = env.once(Required, "update item set k = $1".with([double(1.5)]));
    rounding.await.refused_with_any(REFUSALS);
    let among = "select 2 = any($1)".with([array([int(2), double(2.5)])]);
    assert_eq!(scope.value(among).await, boolean(true));
}
