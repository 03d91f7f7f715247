//! Values go in and come out without loss.

use crate::prelude::*;

const MAX_UNSIGNED: &str = "18446744073709551615";

async fn store(
    env: &MariaEnv,
    column_type: &str,
    value: &Value,
) -> Result<pb::ResultSet, CallError> {
    env.db
        .run(&format!(
            "drop table if exists t; create table t (v {column_type})"
        ))
        .await;
    env.once(Required, "insert into t values (?)".with([value.clone()]))
        .await?;
    env.once(Required, "select v from t").await
}

on_both_servers!(every_type_comes_back_as_it_went_in);

async fn every_type_comes_back_as_it_went_in(launch: Launch) {
    // By default MySQL refuses zero dates.
    let env = MariaEnv::on(launch(&["sql_mode = ''"])).await;
    let widest = format!("-{}.{}", "9".repeat(35), "1".repeat(30));
    let point = [
        &[0, 0, 0, 0, 1, 1, 0, 0, 0][..],
        &1.5_f64.to_le_bytes(),
        &[0; 8],
    ]
    .concat();
    for (column_type, type_name, value) in [
        ("tinyint", "tinyint", int(-128)),
        ("tinyint unsigned", "tinyint unsigned", int(255)),
        ("mediumint", "mediumint", int(-8_388_608)),
        ("int unsigned", "int unsigned", int(u32::MAX.into())),
        ("int", "int", null()),
        ("bigint", "bigint", int(i64::MIN)),
        ("bigint unsigned", "bigint unsigned", int(i64::MAX)),
        ("bigint unsigned", "bigint unsigned", decimal(MAX_UNSIGNED)),
        ("decimal(65, 30)", "decimal", decimal(&widest)),
        ("decimal(5, 2)", "decimal", decimal("12.50")),
        ("bit(1)", "bit", int(1)),
        ("bit(16)", "bit", int(0x3132)),
        ("bit(64)", "bit", decimal(MAX_UNSIGNED)),
        ("float", "float", double(0.1_f32.into())),
        ("double", "double", double(f64::MAX)),
        ("year", "year", int(2155)),
        ("date", "date", date("2024-02-29")),
        ("date", "date", date("0000-00-00")),
        ("date", "date", date("2024-00-00")),
        ("time(6)", "time", time("-838:59:59")),
        ("time(6)", "time", time("-00:00:00.000001")),
        ("time(6)", "time", time("25:00:00.5")),
        ("time", "time", time("00:00:00")),
        (
            "datetime(6)",
            "datetime",
            timestamp("9999-12-31T23:59:59.999999"),
        ),
        ("datetime", "datetime", timestamp("0000-00-00T00:00:00")),
        (
            "timestamp(6)",
            "timestamp",
            timestamptz("2024-02-29T10:00:00.25Z"),
        ),
        ("varchar(9)", "varchar", text("🫖'\\\0é")),
        ("varchar(9) charset latin1", "varchar", text("é")),
        ("text collate utf8mb4_bin", "text", text("")),
        ("varbinary(9)", "varbinary", bytes(&[0, 0xff, 0xc3])),
        ("blob", "blob", bytes(&Vec::from_iter(0..=255))),
        env.db.either(
            ("json", "text", text(r#"{"a": 1.10}"#)),
            ("json", "json", json(r#"{"a": 1.1}"#)),
        ),
        ("enum('a', 'b')", "enum", text("b")),
        ("set('a', 'b')", "set", text("a,b")),
        (
            env.db.either("uuid", "char(36)"),
            "char",
            text("123e4567-e89b-12d3-a456-426614174000"),
        ),
        (
            env.db.either("inet6", "char(39)"),
            "char",
            text("2001:db8::1"),
        ),
        ("point", "geometry", native(255, &point)),
    ] {
        let result = store(&env, column_type, &value).await;
        let result = result.unwrap_or_else(|error| panic!("{column_type}: {error:?}"));
        assert_eq!(result.cell(), value, "{column_type}");
        assert_eq!(result.heading(), [("v", type_name)]);
        let found = "select count(*) from t where v <=> ?".with([value]);
        assert_eq!(
            env.once(Required, found).await.unwrap().cell(),
            int(1),
            "{column_type}"
        );
    }
}

on_both_servers!(bits_keep_their_value_through_an_expression);

async fn bits_keep_their_value_through_an_expression(launch: Launch) {
    let env = MariaEnv::on(launch(&[])).await;
    // From MySQL, the bytes "12" could mean either of the last two.
    for stored in [0x0102, 0x3132, 12] {
        store(&env, "bit(16)", &int(stored)).await.unwrap();
        env.db
            .run("create or replace view w as select v, coalesce(v) c from t")
            .await;
        for sql in [
            "select v from w",
            "select v from (select v from t) d",
            "select v from (select distinct v from t) d",
            "select v from t union select v from t",
        ] {
            let found = env.once(Required, sql).await.unwrap().cell();
            assert_eq!(found, int(stored), "{sql}");
        }
        for sql in [
            "select max(v) from t",
            "select coalesce(v) from t",
            "select coalesce(v) as v from t order by v + 1",
            "select distinct coalesce(v) from t",
            "select if(1, v, v) from t",
            "select (select v from t)",
            "select max(v) from t group by v + 1",
            "select v from (select v from t union select v from t) d",
            "select c from (select coalesce(v) c from t) d",
            "select c from w",
        ] {
            let found = env.once(Required, sql).await.unwrap().cell();
            let may_be_unclear = env.db.server().is_mysql() && stored != 0x0102;
            let is_unclear = may_be_unclear && found == native(16, b"12");
            assert!(found == int(stored) || is_unclear, "{sql} gave {found:?}");
        }
    }

    // A server that flags its expressions leaves no choice.
    let version = env.db.text("select version()").await;
    if !env.db.server().is_mysql() || ["8.0.15", "8.0.20"].contains(&version.as_str()) {
        store(&env, "bit(16)", &int(0x3132)).await.unwrap();
        let unclear = env.db.either(int(0x3132), native(16, b"12"));
        for (sql, expected) in [
            ("select max(v) from t", int(0x3132)),
            ("select coalesce(v) from t", int(0x3132)),
            ("select (select v from t)", int(0x3132)),
            ("select max(v) from t group by v + 1", int(0x3132)),
            ("select if(1, v, v) from t", unclear),
        ] {
            let found = env.once(Required, sql).await.unwrap().cell();
            assert_eq!(found, expected, "{sql}");
        }
    }
}

on_both_servers!(a_parameter_keeps_its_kind_in_an_expression);

async fn a_parameter_keeps_its_kind_in_an_expression(launch: Launch) {
    let env = MariaEnv::on(launch(&[])).await;
    let (long, longest) = (
        format!("-7.{}", "1".repeat(31)),
        format!("0.{}1", "0".repeat(37)),
    );
    for (sql, given, expected) in [
        ("select ?", decimal(&long), decimal(&long)),
        (
            "select 1-?",
            decimal(&long),
            decimal(&long.replace("-7", "8")),
        ),
        ("select ?", decimal("+1e-38"), decimal(&longest)),
        ("select ? > 0", decimal(&longest), int(1)),
        (
            "select cast(? as decimal(3, 2))",
            decimal(&long),
            decimal("-7.11"),
        ),
        (
            "select 12345678901234567890.12 - ?",
            decimal("0.01"),
            decimal("12345678901234567890.11"),
        ),
        ("select ?", decimal("1.5E+3"), decimal("1500")),
        ("select ?", decimal("15e-3"), decimal("0.015")),
        ("select/* ? */?", bytes(b"a"), bytes(b"a")),
        ("select ?", boolean(true), int(1)),
        (
            "select ? + interval 1 day",
            date("2024-02-28"),
            date("2024-02-29"),
        ),
        (
            "select ?",
            timestamptz("2024-03-01T00:30:00+01:00"),
            timestamp("2024-02-29T23:30:00"),
        ),
        (
            "select ?",
            timestamptz("2023-12-31T23:00:00-0530"),
            timestamp("2024-01-01T04:30:00"),
        ),
        (
            "select json_unquote(json_extract(?, '$.a'))",
            json(r#"{"a": "b"}"#),
            text("b"),
        ),
    ] {
        assert_eq!(
            env.once(Required, sql.with([given])).await.unwrap().cell(),
            expected,
            "{sql}"
        );
    }
    let mixed = vec![text("a"), decimal(&long), decimal("1.5"), int(1)];
    let row = env
        .once(Required, "select ?, ?, ?, ?".with(mixed.clone()))
        .await;
    assert_eq!(row.unwrap().rows[0].values, mixed);
}

#[tokio::test]
async fn what_does_not_fit_is_refused_even_by_a_lenient_server() {
    let env = MariaEnv::dedicated(&["sql_mode = ''", "max_allowed_packet = 64K"]).await;
    for (column_type, value) in [
        ("tinyint", int(128)),
        ("bigint unsigned", int(-1)),
        ("bigint", decimal(MAX_UNSIGNED)),
        ("bigint unsigned", decimal("18446744073709551616")),
        ("decimal(4, 2)", decimal("100.00")),
        ("bit(2)", int(4)),
        ("float", double(1e300)),
        ("varchar(1)", text("ab")),
        ("varchar(1) charset latin1", text("🫖")),
    ] {
        store(&env, column_type, &value).await.refused("SQL_ERROR");
    }
    for value in [
        decimal(&"9".repeat(66)),
        decimal("1e-39"),
        decimal("NaN"),
        double(f64::INFINITY),
        date("2023-02-29"),
        date("+12345-01-01"),
        time("839:00:00"),
        timestamp("2024-01-01T24:00:00"),
        timestamptz("9999-12-31T23:59:59-01:00"),
        array([int(1)]),
        bytes(&[0; 70_000]),
    ] {
        env.once(Required, "select ?".with([value]))
            .await
            .refused("INVALID_REQUEST");
    }
}
