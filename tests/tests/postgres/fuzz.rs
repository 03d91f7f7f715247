//! Seeded garbage for everything that parses the port. The server must answer or hang up, and never panic.
//!
//! `FUZZ_ROUNDS` and `FUZZ_SEED` make a longer or another run.

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use tokio::io::AsyncWriteExt;
use txcoord_tests::{
    certificates::Saved,
    postgres::{Raw, message::*},
    prelude::Env,
};

const WORDS: &str = "begin commit rollback end abort start transaction savepoint release to and no chain isolation \
    level read only write serializable not deferrable set local session reset all deallocate prepare discard do select \
    txcoord.join( txcoord.scope( txcoord.outcome( txcoord.context() txcoord . labels parent => := :: cast( as array[ text[] \
    int4 null true ( ) ) [ ] , ; ; ' '' 'a' '{a,\"b' '{}' E'\\ e'\\x41' \" \"\" \"é\" $ $$ $a$ $1 $0 $99999999999 -1 7 /* */ -- \n \\ é \
    set_config( 'a.b' false transaction_isolation = default time zone characteristics authorization copy from stdin \
    create temp atomic into update /*traceparent='00-a'*/";

const SOUND: [&str; 7] = [
    "begin isolation level serializable, read only",
    "select txcoord.scope('', 'nested', 'a', 100000, '{a,b}', null, '00-a', true) as c",
    "select txcoord.scope($1, labels => $2::text[])",
    "set local transaction_read_only to 'on'",
    "rollback to savepoint \"a\"",
    "do $$ begin perform set_config('a.b', 'c', false); execute 'reset all'; end $$",
    "select 1",
];

fn settings() -> (StdRng, usize) {
    let number = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    (
        StdRng::seed_from_u64(number("FUZZ_SEED", 1)),
        number("FUZZ_ROUNDS", 600) as usize,
    )
}

fn sql(random: &mut StdRng) -> String {
    let words: Vec<&str> = WORDS.split(' ').filter(|word| !word.is_empty()).collect();
    let mut parts: Vec<&str> = SOUND.choose(random).unwrap().split(' ').collect();
    for _ in 0..random.random_range(0..6) {
        let (at, word) = (
            random.random_range(0..=parts.len()),
            words.choose(random).unwrap(),
        );
        match random.random_range(0..4) {
            0 => parts.truncate(at),
            1 => parts.insert(0, word),
            _ => parts.insert(at, word),
        }
    }
    parts.join([" ", " ", ""].choose(random).unwrap())
}

fn mangle(mut bytes: Vec<u8>, random: &mut StdRng) -> Vec<u8> {
    for _ in 0..random.random_range(0..3) {
        let at = random.random_range(0..=bytes.len());
        match random.random_range(0..4) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, random.random()),
            _ => bytes
                .iter_mut()
                .skip(at)
                .take(1)
                .for_each(|byte| *byte = *[0, 1, 0x7F, 0xFF].choose(random).unwrap()),
        }
    }
    bytes
}

fn message(random: &mut StdRng) -> Vec<u8> {
    let name = *["", "a"].choose(random).unwrap();
    let binary_array = b"\0\0\0\x01\0\x01\0\x02\0\0\0\0\0\0\0\x19\0\0\0\x01\0\0\0\0\0\0\0\x19\0\0\0\x01\0\0\0\x01\0\0\0\x01a\0\0";
    match random.random_range(0..11) {
        0..2 => parse(name, &sql(random)),
        2 => bind(name, name, &["", "{a}"][..random.random_range(0..3)]),
        3 => [
            parse("", SOUND[2]),
            framed(b'B', binary_array),
            execute("", 0),
        ]
        .concat(),
        4 => describe(*['S', 'P'].choose(random).unwrap(), name),
        5 => execute(name, random.random_range(0..2)),
        6 => close(*['S', 'P'].choose(random).unwrap(), name),
        7 => framed(*b"dcfHF".choose(random).unwrap(), &[0; 10]),
        8 => sync(),
        _ => query(&sql(random)),
    }
}

/// Sends the bytes and hangs up. The server must then do so too.
async fn send_and_drain(mut raw: Raw, bytes: &[u8]) {
    let _ = raw.0.write_all(bytes).await;
    let _ = raw.0.shutdown().await;
    let mut sink = tokio::io::sink();
    let draining = tokio::io::copy(&mut raw.0, &mut sink);
    let drained = tokio::time::timeout(txcoord_tests::wait::PATIENCE, draining).await;
    assert!(drained.is_ok(), "no end after {}", bytes.escape_ascii());
}

#[tokio::test]
async fn any_sql_gets_an_answer() {
    let env = Env::with_port(&[]).await;
    let ((mut random, rounds), mut raw) = (settings(), Raw::connect(&env.port_url()).await);
    for _ in 0..5 * rounds {
        let sql = sql(&mut random);
        let request = if random.random() {
            query(&sql)
        } else {
            [statement(&sql), sync()].concat()
        };
        let lines = raw.ask(&[request]).await;
        assert!(
            lines.last().is_some_and(|line| line.starts_with('Z')),
            "{sql}: {lines:?}"
        );
        if lines.last().unwrap() == "Z E" {
            raw.query("rollback").await;
        }
    }
}

#[tokio::test]
async fn any_messages_leave_the_server_serving_and_nothing_open() {
    let env = Env::with_port(&["--pool-size", "2"]).await;
    let (mut random, rounds) = settings();
    for _ in 0..rounds {
        let mut bytes = Vec::new();
        for _ in 0..random.random_range(1..8) {
            let sound = message(&mut random);
            bytes.extend(match random.random_range(0..10) {
                0 => mangle(sound, &mut random),
                1..4 => framed(sound[0], &mangle(sound[5..].to_vec(), &mut random)),
                _ => sound,
            });
        }
        bytes.extend([sync(), framed(b'X', b"")].concat());
        send_and_drain(Raw::connect(&env.port_url()).await, &bytes).await;
    }
    env.db.until_no_transaction().await;
    assert_eq!(env.pg().await.text("select count(*) from item").await, "0");
}

#[tokio::test]
async fn no_start_up_gets_in_without_a_token() {
    let tokens = Saved::new("[a]\ntoken = \"0123456789abcdef\"\ndata_sources = [\"*\"]");
    let env = Env::with_port(&["--tokens-file", tokens.path()]).await;
    let (mut random, rounds) = settings();
    for _ in 0..rounds {
        let hello = startup(&[
            ("user", "a"),
            ("database", "primary"),
            ("options", "-c a.b=c\\ d --txcoord.timeout=1s"),
        ]);
        let mut parts = [
            framed(0, &80_877_103_u32.to_be_bytes()).split_off(1),
            hello,
            framed(b'p', b"SCRAM-SHA-256\0\0\0\0\x0bn,,n=,r=abc"),
            framed(b'p', b"c=biws,r=abc,p=AAAA"),
        ];
        let part = &mut parts[random.random_range(0..4)];
        *part = mangle(part.clone(), &mut random);
        let bytes = [
            parts.concat(),
            query("insert into item values (1)"),
            framed(b'X', b""),
        ]
        .concat();
        send_and_drain(Raw::open(env.server.postgres_addr()).await, &bytes).await;
    }
    env.db.assert_items(&[]).await;
}
