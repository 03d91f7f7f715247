//! Every other column type comes back as Native, and goes in again.

use txcoord_tests::prelude::{pb::value::Kind, *};

/// A type's name in `pg_type`, and a literal of it.
const SAMPLES: &[(&str, &str)] = &[
    ("interval", "1 year 2 mons -3 days 04:05:06.789"),
    ("timetz", "10:00:00.5+05:30"),
    ("int4range", "[1,5)"),
    ("numrange", "empty"),
    ("tstzrange", "[2024-01-01,)"),
    ("int8multirange", "{[1,3),[5,7)}"),
    ("inet", "::1/64"),
    ("cidr", "10.0.0.0/8"),
    ("macaddr", "08:00:2b:01:02:03"),
    ("macaddr8", "08:00:2b:01:02:03:04:05"),
    ("money", "-12.34"),
    ("varbit", "10110"),
    ("point", "(1.5,2)"),
    ("line", "{1,2,3}"),
    ("lseg", "[(0,0),(1,1)]"),
    ("box", "(1,1),(0,0)"),
    ("path", "[(0,0),(1,1),(2,0)]"),
    ("polygon", "((0,0),(1,1),(2,0))"),
    ("circle", "<(0,0),2>"),
    ("tsvector", "a:1 cat:2B"),
    ("tsquery", "a & !cat"),
    ("jsonpath", "$.a[*] ? (@ > 1)"),
    ("pg_lsn", "16/B374D848"),
    ("pg_snapshot", "10:20:10,14"),
    ("tid", "(3,4)"),
    ("xid8", "42"),
    ("regclass", "item"),
    ("regtype", "int4"),
    ("aclitem", "postgres=r/postgres"),
    ("address", r#"("1 High St, Leeds",calm,"{1,NULL}")"#),
    ("item", "(5)"),
    ("floatrange", "[1.5,2.5]"),
    ("grant_note", "(postgres=r/postgres,why)"),
];

/// Multiranges came with PostgreSQL 14.
async fn samples(env: &Env) -> impl Iterator<Item = &'static (&'static str, &'static str)> {
    let has_multiranges = env.db.major_version().await >= 14;
    SAMPLES
        .iter()
        .filter(move |(name, _)| has_multiranges || !name.ends_with("multirange"))
}

async fn env_with_types() -> Env {
    let env = Env::start().await;
    env.db
        .run(
            "create type mood as enum ('calm');
              create type address as (street text, feel mood, floors int[]);
              create type floatrange as range (subtype = float8);
              create type grant_note as (acl aclitem, note text)",
        )
        .await;
    env
}

fn is_native(value: &Value) -> bool {
    matches!(value.kind, Some(Kind::NativeValue(_)))
}

/// Reads `expression`, and checks that the value goes back in as the same `sql_type`.
async fn out_and_in(env: &Env, scope: &Scope, expression: &str, sql_type: &str) -> pb::ResultSet {
    let result = scope.must(format!("select {expression} as v")).await;
    let truth = env.db.text(&format!("select ({expression})::text")).await;
    let echo = format!("select $1::{sql_type}::text").with([result.cell()]);
    assert_eq!(scope.value(echo).await, text(&truth), "{expression}");
    result
}

#[tokio::test]
async fn other_types_are_native_with_their_name_and_go_in_again() {
    let env = env_with_types().await;
    let scope = env.begin(Required).await;
    for (name, literal) in samples(&env).await {
        let result = out_and_in(&env, &scope, &format!("'{literal}'::{name}"), name).await;
        assert_eq!(result.heading(), [("v", *name)]);
        let value = result.cell();
        let Some(Kind::NativeValue(native)) = &value.kind else {
            panic!("{name} came as {value:?}");
        };
        let oid = env
            .db
            .number(&format!("select '{name}'::regtype::oid"))
            .await;
        assert_eq!(i64::from(native.type_id), oid, "{name}");
        assert_eq!(
            scope.value("select $1".with([value.clone()])).await,
            value,
            "{name}"
        );
        assert_eq!(scope.value(format!("select null::{name}")).await, null());
    }
    assert_eq!(scope.commit().await, Ok(Committed));
}

#[tokio::test]
async fn arrays_of_other_types_go_in_again() {
    let env = env_with_types().await;
    let scope = env.begin(Required).await;
    for (name, literal) in samples(&env).await {
        let expression = format!("array[array['{literal}'::{name}, null]]");
        let result = out_and_in(&env, &scope, &expression, &format!("{name}[]")).await;
        assert_eq!(result.heading(), [("v", &*format!("_{name}"))]);
    }
}

#[tokio::test]
async fn native_data_is_the_databases_binary_encoding() {
    let env = Env::start().await;
    let truth = env
        .db
        .text("select encode(interval_send('1 mon 2 days 3 us'), 'hex')")
        .await;
    let value = native(1186, &hex::decode(truth).unwrap());
    let result = env
        .once(Never, "select array[interval '1 mon 2 days 3 us', null]")
        .await;
    assert_eq!(result.unwrap().cell(), array([value, null()]));
}

#[tokio::test]
async fn an_array_that_does_not_start_at_one_comes_whole_as_native() {
    let env = Env::start().await;
    let scope = env.begin(Never).await;
    for literal in ["[0:1]={1,2}", "[1:1][-2:-1]={{1,NULL}}"] {
        let result = out_and_in(&env, &scope, &format!("'{literal}'::int4[]"), "int4[]").await;
        assert!(is_native(&result.cell()), "{result:?}");
    }
}

#[tokio::test]
async fn odd_built_in_types_lose_nothing() {
    let env = Env::start().await;
    let scope = env.begin(Never).await;
    for (literal, sql_type) in [
        ("1 2", "int2vector"),
        ("23 25", "oidvector"),
        ("a", "\"char\""),
        ("\\377", "\"char\""),
        ("101", "bit(3)"),
        ("4294967295", "xid"),
        ("<a>é</a>", "xml"),
        ("portal", "refcursor"),
    ] {
        out_and_in(&env, &scope, &format!("'{literal}'::{sql_type}"), sql_type).await;
    }
}

#[tokio::test]
async fn pseudo_types_are_values_and_not_null() {
    let env = Env::start().await;
    for expression in [
        "row(1, 'a'::text)",
        "row(1, 'a')",
        "pg_sleep(0)",
        "array[row(1)]",
        "textout('a')",
    ] {
        let result = env.once(Required, format!("select {expression}")).await;
        assert_ne!(result.expect(expression).cell(), null(), "{expression}");
    }
}

#[tokio::test]
async fn every_system_catalog_can_be_read() {
    let env = Env::start().await;
    env.db
        .run("insert into item select generate_series(1, 100); analyze item")
        .await;
    let scope = env.begin(Required).await;
    let catalogs = "select relname from pg_class where relkind = 'r'
                    and relnamespace = 'pg_catalog'::regnamespace
                    union all values ('pg_stats'::name), ('pg_settings'), ('pg_locks')";
    for catalog in env.db.run(catalogs).await {
        let result = scope
            .must(format!("select * from {catalog} limit 50"))
            .await;
        assert!(
            result
                .columns
                .iter()
                .all(|column| !column.type_name.is_empty())
        );
    }
}

#[tokio::test]
async fn a_native_value_is_not_reread_as_another_type_of_the_same_size() {
    let env = Env::start().await;
    let money = env
        .once(Never, "select '12.34'::money")
        .await
        .unwrap()
        .cell();
    let as_time = env.once(Never, "select $1::timestamp".with([money])).await;
    as_time.refused_with_any(&["SQL_ERROR", "INVALID_REQUEST"]);
}

#[tokio::test]
async fn native_results_gives_every_value_in_the_databases_encoding() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let sql = "select $1::int4, 'é'::text, null::bool";
    let natively = Statement {
        native_results: true,
        ..sql.with([int(7)])
    };
    let expected = [
        native(23, &[0, 0, 0, 7]),
        native(25, "é".as_bytes()),
        null(),
    ];
    let results = scope
        .execute_all([natively.clone(), sql.with([int(7)])], false)
        .await
        .unwrap()
        .results;
    assert_eq!(results[0].rows[0].values, expected);
    assert_eq!(results[1].rows[0].values, [int(7), text("é"), null()]);
    assert_eq!(
        Vec::from_iter(results[0].columns.iter().map(|column| column.type_id)),
        [23, 25, 16]
    );
    let batch = scope.batch(natively.clone(), [vec![int(7)]]).await.unwrap();
    assert_eq!(batch.result.unwrap().rows[0].values, expected);
    assert_eq!(
        scope.query_all(natively).await.unwrap()[0].rows[0].values,
        expected
    );
}

#[tokio::test]
async fn a_native_null_has_its_type() {
    let env = Env::start().await;
    let kind = Some(Kind::NativeValue(pb::Native {
        type_id: 20,
        is_null: true,
        ..Default::default()
    }));
    let result = env
        .once(Required, "select array[$1]".with([Value { kind }]))
        .await
        .unwrap();
    assert_eq!(result.columns[0].type_name, "_int8");
    assert_eq!(result.cell(), array([null()]));
}
