//! The URL chooses the session's time zone, and instants stay what they are in any.

use jiff::{Timestamp, tz::TimeZone};
use txcoord_tests::server::refusal;

use crate::prelude::*;

on_both_servers!(instants_are_kept_or_refused_and_never_guessed);

/// Berlin gets its true rules. Paris gets no summer time, as if the tables were out of date.
async fn load_zones(db: &MariaDatabase) {
    let berlin = TimeZone::get("Europe/Berlin").unwrap();
    let changes: Vec<String> = berlin
        .following(Timestamp::UNIX_EPOCH)
        .map(|change| (change.timestamp().as_second(), change.offset().seconds()))
        .take_while(|(second, _)| *second < i32::MAX.into())
        .map(|(second, offset)| format!("(1, {second}, {})", u8::from(offset == 7200)))
        .collect();
    db.run(&format!(
        "insert into mysql.time_zone values (1, 'N'), (2, 'N');
         insert into mysql.time_zone_name values ('Europe/Berlin', 1), ('Europe/Paris', 2);
         insert into mysql.time_zone_transition_type
             values (1, 0, 3600, 0, 'CET'), (1, 1, 7200, 1, 'CEST'), (2, 0, 3600, 0, 'CET');
         insert into mysql.time_zone_transition values {}",
        changes.join(", ")
    ))
    .await;
}

async fn serve_in(db: &MariaDatabase, zone: &str) -> (Server, Client) {
    let server = Server::start(&format!("{}?time_zone={zone}", db.url()), &[], &[]).await;
    let client = server.client().await;
    (server, client)
}

/// The audit connection is in UTC, so the server itself says which instant is stored.
async fn assert_kept(db: &MariaDatabase, client: &Client, given: &str, utc: &str) {
    let update = "update t set at = ?".with([timestamptz(given)]);
    client.once(Required, update).await.unwrap();
    assert_eq!(
        db.text("select date_format(at, '%Y-%m-%dT%T.%fZ') from t")
            .await,
        utc
    );
    let find = "select at from t where at = ?".with([timestamptz(given)]);
    assert_eq!(
        client.once(Required, find).await.unwrap().cell(),
        timestamptz(utc)
    );
}

async fn assert_unknown(db: &MariaDatabase, client: &Client, utc: &str, local: &str, why: &str) {
    db.run(&format!("update t set at = '{utc}'")).await;
    let read = client.once(Required, "select at from t").await;
    assert_eq!(read.unwrap().cell(), timestamp(local));
    let update = "update t set at = ?".with([timestamptz(&format!("{utc}Z"))]);
    client
        .once(Required, update)
        .await
        .refused("INVALID_REQUEST")
        .says(why);
}

async fn instants_are_kept_or_refused_and_never_guessed(launch: Launch) {
    let mut db =
        MariaDatabase::fresh_in(launch(&["default_time_zone = '+05:30'", "sql_mode = ''"])).await;
    let url = |zone| format!("{}?time_zone={zone}", db.url());
    for (zone, says) in [
        ("Europe/Berlin", "zone tables"),
        ("%2B20:00", "an offset from"),
        ("Mars/Olympus", "time_zone must be"),
        ("+01:60", "time_zone must be"),
        ("+01:00',autocommit='0", "time_zone must be"),
    ] {
        let line = refusal(&url(zone), &[], &[]).await;
        assert!(line.contains(says), "{zone}: {line}");
    }
    load_zones(&db).await;
    // The server notices at its start that it has zone tables.
    db.server().crash();
    db.server().start();
    db.reconnect().await;
    db.run(
        "create table t (at timestamp(6) null, made datetime default current_timestamp);
         insert into t () values ();
         create procedure wanders() set time_zone = '-01:00'",
    )
    .await;

    for (zone, minutes_behind) in [("", 330), ("UTC", 330), ("+05:30", 0)] {
        let (_server, client) = serve_in(&db, zone).await;
        let scope = client.begin(Required).await;
        let statements = ["call wanders()", "update t set made = default"];
        scope.execute_all(statements, true).await.unwrap();
        let behind = db
            .number("select timestampdiff(minute, made, now()) from t")
            .await;
        assert_eq!(behind, minutes_behind, "{zone}");
    }

    db.run("set time_zone = '+00:00'").await;
    for zone in ["+05:30", "-08:00", "Europe/Berlin"] {
        let (_server, client) = serve_in(&db, zone).await;
        for (given, utc) in [
            ("2023-12-31T23:30:00.000001Z", "2023-12-31T23:30:00.000001Z"),
            (
                "2024-07-01T00:30:00.000001+09:00",
                "2024-06-30T15:30:00.000001Z",
            ),
            // On either side of the hour that Berlin skips, and of the one that it repeats.
            ("2024-03-31T00:59:59.999999Z", "2024-03-31T00:59:59.999999Z"),
            ("2024-03-31T01:00:00.000001Z", "2024-03-31T01:00:00.000001Z"),
            ("2024-10-26T23:59:59.999999Z", "2024-10-26T23:59:59.999999Z"),
            ("2024-10-27T02:00:00.000001Z", "2024-10-27T02:00:00.000001Z"),
        ] {
            assert_kept(&db, &client, given, utc).await;
        }
        let zero = timestamptz("0000-00-00T00:00:00Z");
        client
            .once(Required, "update t set at = ?".with([zero.clone()]))
            .await
            .unwrap();
        assert_eq!(
            client
                .once(Required, "select at from t")
                .await
                .unwrap()
                .cell(),
            zero
        );
    }

    let (_server, client) = serve_in(&db, "Europe/Berlin").await;
    for utc in ["2024-10-27T00:30:00", "2024-10-27T01:30:00"] {
        assert_unknown(&db, &client, utc, "2024-10-27T02:30:00", "occurs twice").await;
    }
    let noon = "2024-07-01T12:00:00";
    let (_server, client) = serve_in(&db, "Europe/Paris").await;
    assert_unknown(
        &db,
        &client,
        noon,
        "2024-07-01T13:00:00",
        "zone tables differ",
    )
    .await;
    let (_server, client) = serve_in(&db, "SYSTEM").await;
    let local =
        format!("select date_format(convert_tz('{noon}', '+00:00', 'SYSTEM'), '%Y-%m-%dT%T')");
    assert_unknown(&db, &client, noon, &db.text(&local).await, "SYSTEM").await;
}
