//! Every kind of Value, out of the database and back in, at its edges.

use txcoord_tests::prelude::*;

/// Checks that each literal of `sql_type` comes out as its value, alone and in an array, and that
/// the value goes in as that literal. The database's own text form is the judge of the second.
async fn assert_both_ways(env: &Env, sql_type: &str, cases: &[(&str, Value)]) {
    let scope = env.begin(Never).await;
    let null_case = ("null", null());
    for (literal, value) in cases.iter().chain([&null_case]) {
        let literal = format!("({literal})::{sql_type}");
        let result = scope.must(format!("select {literal}")).await;
        assert_same(&result.cell(), value, &literal);

        let truth = env
            .db
            .text(&format!("select coalesce({literal}::text, 'NULL')"))
            .await;
        let echo = format!("select coalesce($1::{sql_type}::text, 'NULL')");
        let echoed = scope.value(echo.with([value.clone()])).await;
        assert_eq!(text_of(&echoed), truth, "{value:?} as {sql_type}");

        if !sql_type.ends_with(']') {
            let pair = array([value.clone(), null()]);
            let out = scope.value(format!("select array[{literal}, null]")).await;
            assert_same(&out, &pair, &literal);
            let through = format!("select $1::{sql_type}[]").with([pair.clone()]);
            assert_same(&scope.value(through).await, &pair, &literal);
        }
    }
}

/// By debug text, under which NaN equals itself and zero differs from minus zero.
#[track_caller]
fn assert_same(actual: &Value, expected: &Value, context: &str) {
    assert_eq!(format!("{actual:?}"), format!("{expected:?}"), "{context}");
}

/// For kinds whose text is also a literal of the type.
async fn assert_verbatim(env: &Env, sql_type: &str, kind: fn(&str) -> Value, texts: &[&str]) {
    let quote = |text: &&str| format!("'{}'", text.replace('\'', "''"));
    let literals: Vec<String> = texts.iter().map(quote).collect();
    let pairs = literals.iter().zip(texts);
    let cases: Vec<_> = pairs
        .map(|(literal, text)| (&**literal, kind(text)))
        .collect();
    assert_both_ways(env, sql_type, &cases).await;
}

#[tokio::test]
async fn booleans_and_integers() {
    let env = Env::start().await;
    assert_both_ways(
        &env,
        "bool",
        &[("true", boolean(true)), ("false", boolean(false))],
    )
    .await;
    let integer = |text: &str| int(text.parse().unwrap());
    assert_verbatim(&env, "int2", integer, &["-32768", "0", "32767"]).await;
    assert_verbatim(&env, "int4", integer, &["-2147483648", "2147483647"]).await;
    assert_verbatim(
        &env,
        "int8",
        integer,
        &["-9223372036854775808", "9223372036854775807"],
    )
    .await;
    assert_verbatim(&env, "oid", integer, &["0", "4294967295"]).await;
}

#[tokio::test]
async fn floats_keep_every_bit() {
    let env = Env::start().await;
    let special = ["0", "-0", "0.1", "NaN", "Infinity", "-Infinity"];
    let wide = |text: &str| double(text.parse().unwrap());
    assert_verbatim(&env, "float8", wide, &special).await;
    let edges = [
        "5e-324",
        "1.7976931348623157e308",
        "0.30000000000000004",
        "1e23",
    ];
    assert_verbatim(&env, "float8", wide, &edges).await;
    let widened = |text: &str| double(text.parse::<f32>().unwrap().into());
    assert_verbatim(&env, "float4", widened, &special).await;
    assert_verbatim(&env, "float4", widened, &["1e-45", "3.4028235e38"]).await;
}

#[tokio::test]
async fn numerics_keep_their_scale_at_any_size() {
    let env = Env::start().await;
    let largest = format!("-{}.{}", "9".repeat(131_072), "9".repeat(16_383));
    let tiny = format!("0.{}1", "0".repeat(16_382));
    let round = format!("1{}", "0".repeat(1000));
    let texts = [
        "0",
        "0.000",
        "12.50",
        "-12.50",
        "9999",
        "10000",
        "10000.0001",
        "0.0001",
        "0.00001",
        "100000000.00000000",
        "NaN",
        &largest,
        &tiny,
        &round,
    ];
    assert_verbatim(&env, "numeric", decimal, &texts).await;
    if env.db.major_version().await >= 14 {
        assert_verbatim(&env, "numeric", decimal, &["Infinity", "-Infinity"]).await;
    }
    assert_both_ways(&env, "numeric(6, 2)", &[("1.5", decimal("1.50"))]).await;
}

#[tokio::test]
async fn text_and_bytes() {
    let env = Env::start().await;
    let texts = [
        "",
        " ",
        "NULL",
        "null",
        "it's \"x\" \\ {a,b}",
        "\r\n\t",
        "日本語 🦀 e\u{301}",
    ];
    for sql_type in ["text", "varchar", "name"] {
        assert_verbatim(&env, sql_type, text, &texts).await;
    }
    assert_verbatim(&env, "text", text, &[&"é".repeat(200_000)]).await;
    let padded = env.once(Never, "select 'a'::char(3)").await.unwrap();
    assert_eq!(padded.cell(), text("a  "));

    let every_byte = Vec::from_iter(0..=255);
    let literal = format!("'\\x{}'", hex::encode(&every_byte));
    assert_both_ways(
        &env,
        "bytea",
        &[("''", bytes(b"")), (&literal, bytes(&every_byte))],
    )
    .await;
}

#[tokio::test]
async fn uuids_and_json() {
    let env = Env::start().await;
    let uuids = [
        "00000000-0000-0000-0000-000000000000",
        "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
    ];
    assert_verbatim(&env, "uuid", uuid, &uuids).await;
    let documents = [
        "null",
        "\"é\\\"\"",
        "[1, 2.50]",
        "{\"a\": 123456789012345678901234567890}",
    ];
    assert_verbatim(&env, "jsonb", json, &documents).await;
    assert_verbatim(&env, "json", json, &documents).await;
    assert_verbatim(&env, "json", json, &[" {\"a\":1,  \"a\":2} "]).await;
}

#[tokio::test]
async fn dates_over_their_whole_range() {
    let env = Env::start().await;
    let plain = [
        "2024-02-29",
        "2000-01-01",
        "1999-12-31",
        "1900-03-01",
        "0001-01-01",
        "9999-12-31",
        "infinity",
        "-infinity",
    ];
    assert_verbatim(&env, "date", date, &plain).await;
    let distant = [
        ("'0044-03-15 BC'", date("-0043-03-15")),
        ("'0001-02-29 BC'", date("0000-02-29")),
        ("'4714-11-24 BC'", date("-4713-11-24")),
        ("'12345-01-01'", date("+12345-01-01")),
        ("'5874897-12-31'", date("+5874897-12-31")),
    ];
    assert_both_ways(&env, "date", &distant).await;
}

#[tokio::test]
async fn times_and_timestamps_over_their_whole_range() {
    let env = Env::start().await;
    let times = [
        "00:00:00",
        "10:00:00.5",
        "10:00:00.000001",
        "23:59:59.999999",
        "24:00:00",
    ];
    assert_verbatim(&env, "time", time, &times).await;
    let plain = [
        "2024-02-29T10:00:00",
        "1999-12-31T23:59:59.999999",
        "infinity",
        "-infinity",
    ];
    assert_verbatim(&env, "timestamp", timestamp, &plain).await;
    let distant = [
        (
            "'0044-03-15 12:00:00.25 BC'",
            timestamp("-0043-03-15T12:00:00.25"),
        ),
        (
            "'294276-12-31 23:59:59.999999'",
            timestamp("+294276-12-31T23:59:59.999999"),
        ),
    ];
    assert_both_ways(&env, "timestamp", &distant).await;
    let instants = [
        (
            "'2024-02-29 10:00:00.12+05:30'",
            timestamptz("2024-02-29T04:30:00.12Z"),
        ),
        (
            "'4714-11-24 00:00:00+00 BC'",
            timestamptz("-4713-11-24T00:00:00Z"),
        ),
        ("'infinity'", timestamptz("infinity")),
        ("'-infinity'", timestamptz("-infinity")),
    ];
    assert_both_ways(&env, "timestamptz", &instants).await;
}

#[tokio::test]
async fn the_sessions_display_settings_change_no_value() {
    let env = Env::start().await;
    let scope = env.begin(Required).await;
    let settings = [
        "set timezone = 'Asia/Kathmandu'",
        "set datestyle = 'German, DMY'",
        "set extra_float_digits = -5",
        "set bytea_output = escape",
    ];
    scope.execute_all(settings, false).await.unwrap();
    for value in [
        date("2024-02-03"),
        timestamptz("2024-02-03T10:00:00Z"),
        double(0.1 + 0.2),
        bytes(b"\0\\"),
    ] {
        assert_eq!(scope.value("select $1".with([value.clone()])).await, value);
    }
    let offset = "select $1".with([timestamptz("2024-02-03T10:00:00-02:00")]);
    assert_eq!(
        scope.value(offset).await,
        timestamptz("2024-02-03T12:00:00Z")
    );
}

#[tokio::test]
async fn enums_are_text_and_domains_are_their_base_type() {
    let env = Env::start().await;
    env.db
        .run(
            "create type mood as enum ('calm', 'on edge, \"very\"', '');
              create domain positive as int check (value > 0);
              create domain small as positive check (value < 10);
              create domain feeling as mood;
              create domain price as numeric(6, 2);
              create domain tags as text[]",
        )
        .await;
    assert_verbatim(&env, "mood", text, &["calm", "on edge, \"very\"", ""]).await;
    assert_verbatim(&env, "feeling", text, &["calm"]).await;
    assert_both_ways(&env, "small", &[("3", int(3))]).await;
    assert_verbatim(&env, "price", decimal, &["1.50"]).await;

    let tags = array([text("a"), null()]);
    let through = env
        .once(Never, "select $1::tags".with([tags.clone()]))
        .await;
    assert_eq!(through.unwrap().cell(), tags);
    let result = env
        .once(Never, "select 'calm'::mood as m, '{}'::mood[] as ms")
        .await
        .unwrap();
    assert_eq!(result.heading(), [("m", "mood"), ("ms", "_mood")]);
    env.once(Never, "select $1::small".with([int(10)]))
        .await
        .sql_error("23514");
}

#[tokio::test]
async fn arrays_nest_and_hold_nulls() {
    let env = Env::start().await;
    let pair = |a, b| array([a, b]);
    let six_deep = (0..6).fold(int(1), |inner, _| array([inner]));
    let integers = [
        ("'{}'", array([])),
        ("'{NULL}'", array([null()])),
        (
            "'{{1,NULL},{3,4},{NULL,NULL}}'",
            array([
                pair(int(1), null()),
                pair(int(3), int(4)),
                pair(null(), null()),
            ]),
        ),
        ("'{{{{{{1}}}}}}'", six_deep),
    ];
    assert_both_ways(&env, "int4[]", &integers).await;
    let square = pair(pair(text("NULL"), null()), pair(text(""), text("}")));
    assert_both_ways(&env, "text[]", &[(r#"'{{"NULL",NULL},{"","}"}}'"#, square)]).await;
}
