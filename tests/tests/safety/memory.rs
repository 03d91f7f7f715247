//! One request takes no more than about ten times its size, plus its result limit.

use prost::Message;
use txcoord_proto::packed::{Encoded, transaction_service_client::TransactionServiceClient};
use txcoord_tests::{prelude::*, session::Operation};

const MIB: usize = 1 << 20;

/// What 100,000 steps or 1,000,000 rows of parameters take, however small each is.
const FLOOR: usize = 100 * MIB;

/// A server that has served a call, so that what it takes from here on is the test's.
struct Gauge {
    env: Env,
    before: u64,
}

impl Gauge {
    async fn start(flags: &[&str]) -> Self {
        let mut env = Env::with(flags).await;
        env.client = env.with_deadline(Duration::from_secs(300));
        env.once(Required, "select 1").await.unwrap();
        let before = env.server.peak_rss();
        Self { env, before }
    }

    fn growth(&self) -> usize {
        (self.env.server.peak_rss() - self.before) as usize / MIB
    }

    #[track_caller]
    fn assert_within(&self, bytes: usize) {
        let (growth, most) = (self.growth(), bytes / MIB);
        assert!(growth <= most, "it grew by {growth} MiB, not {most}");
    }
}

/// For `--nocapture`.
impl Drop for Gauge {
    fn drop(&mut self) {
        println!("the server grew by {} MiB", self.growth());
    }
}

fn execute(statements: Vec<Statement>) -> pb::ExecuteRequest {
    pb::ExecuteRequest {
        keep_scope: false,
        target: Some(pb::execute_request::Target::Begin(Required.under(""))),
        statements,
        commit: true,
        sequence: 0,
    }
}

#[tokio::test]
async fn statements_and_steps_are_counted_before_they_are_decoded() {
    let gauge @ Gauge { env, .. } = &Gauge::start(&[]).await;
    let request = execute(vec![Statement::default(); MIB]);
    env.send_execute(request.clone()).await.over_limit("steps");
    let child = call(Required.program(vec![pb::Step::default(); 50_000]));
    let program = Required.program(vec![child; 20]);
    env.run(program).await.over_limit("steps");

    let mut session = env.session().await;
    let scope = session.begin(Required).await;
    let refused = session.ask(Operation::Execute(request)).await;
    refused.over_limit("steps");
    assert_eq!(session.commit(&scope).await, Ok(Committed));
    gauge.assert_within(10 * 2 * MIB);
}

#[tokio::test]
async fn sixteen_mebibytes_of_empty_statements() {
    let gauge @ Gauge { env, .. } = &Gauge::start(&[]).await;
    let one = pb::ExecuteRequest {
        statements: vec![Statement::default()],
        ..Default::default()
    };
    let request = Encoded(one.encode_to_vec().repeat(8 * MIB).into());
    let mut stub = TransactionServiceClient::new(env.channel());
    let refused = stub.execute(request).await.map_err(CallError::from);
    refused.over_limit("steps");
    gauge.assert_within(3 * 16 * MIB);
}

#[tokio::test]
async fn an_ordinary_result_near_the_limit_is_served() {
    let gauge @ Gauge { env, .. } = &Gauge::start(&[]).await;
    let rows = "select n, n % 2 = 0, repeat('x', 80) from generate_series(1, 650000) n";
    let result = env.once(Required, rows).await.unwrap();
    assert!(result.encoded_len() > 56 * MIB);
    gauge.assert_within(3 * 64 * MIB);
}

#[tokio::test]
async fn labels_rules_and_failure_types_are_counted_before_they_are_decoded() {
    let gauge @ Gauge { env, .. } = &Gauge::start(&[]).await;
    let many = vec![""; MIB];
    for definition in [Required.labels(&many), Required.rollback_for(&many)] {
        let refused = env.try_begin(definition).await;
        refused.over_limit("definition_size");
    }
    let scope = env.begin(Required).await;
    let refused = scope.fail(unchecked(&many)).await;
    refused.over_limit("failure_types");
    let steps = vec![raise(unchecked(&many[..1000])); 1001];
    let refused = env.run(Required.program(steps)).await;
    refused.over_limit("list_entries");
    gauge.assert_within(10 * 2 * MIB);
}

#[tokio::test]
async fn nulls_take_little_room_as_parameters_and_in_arrays() {
    let gauge @ Gauge { env, .. } = &Gauge::start(&[]).await;
    let nulls = || vec![null(); MIB];
    let scope = env.begin(Required).await;
    let refused = scope.execute(format!("select ${MIB}").with(nulls())).await;
    refused.refused("INVALID_REQUEST").says("65535");
    let refused = scope.batch("select", vec![vec![]; MIB]).await;
    refused.over_limit("param_rows");
    let nested = array([array([array(nulls())])]);
    let count = "select cardinality($1::int[])".with([nested]);
    assert_eq!(scope.value(count).await, int(MIB as i64));
    // Three requests of 2 MiB, whose memory the allocator gives back only later.
    gauge.assert_within(3 * 10 * 2 * MIB);
}

#[tokio::test]
async fn parameters_cannot_grow_without_end_on_their_way_to_the_database() {
    let gauge @ Gauge { env, .. } = &Gauge::start(&[]).await;
    let huge = || [array(vec![double(1e308); 100_000])];
    let floats = "select ($1::float8[])[9]".with(huge());
    let scope = env.begin(Required).await;
    assert_eq!(scope.value(floats).await, double(1e308));
    let digits = scope.execute("select $1::numeric[]".with(huge())).await;
    digits.refused("INVALID_REQUEST").says("written out");
    gauge.assert_within(10 * MIB + 64 * MIB);
}

#[tokio::test]
async fn columns_count_against_the_result_limit() {
    let gauge @ Gauge { env, .. } = &Gauge::start(&[]).await;
    let columns: Vec<String> = (0..100).map(|n| format!("column_{n} int")).collect();
    let create = format!("create table wide ({})", columns.join(", "));
    env.db.run(&create).await;
    let request = execute(vec!["select * from wide".statement(); 90_000]);
    let size = request.encoded_len();
    env.send_execute(request).await.over_limit("result_size");
    gauge.assert_within(10 * size + 64 * MIB + FLOOR);
}

#[tokio::test]
async fn a_result_of_tiny_cells_fills_the_limit_and_little_more() {
    let gauge @ Gauge { env, .. } = &Gauge::start(&["--max-message-size", "8MiB"]).await;
    let nulls = vec!["null"; 100].join(", ");
    let rows = |n| format!("select {nulls} from generate_series(1, {n})");
    let scope = env.begin(Supports).await;
    let reply = scope.execute_numbered(1, [rows(40_000)], false).await;
    assert_eq!(reply.unwrap().results[0].rows.len(), 40_000);
    gauge.assert_within(5 * 8 * MIB);
}

#[tokio::test]
async fn a_cell_that_grows_as_it_is_decoded_stops_at_the_limit() {
    let gauge @ Gauge { env, .. } = &Gauge::start(&["--max-message-size", "4MiB"]).await;
    let wide = format!("select {}", vec!["1e100000"; 1600].join(", "));
    for sql in ["select array_fill(1e100000, array[50, 100])", &wide] {
        env.once(Required, sql).await.over_limit("result_size");
    }
    let nulls = "select array_fill(null::int, array[1000000])";
    env.once(Required, nulls).await.unwrap();
    gauge.assert_within(8 * 4 * MIB);
}

#[tokio::test]
async fn slow_test_the_most_rows_of_parameters_still_run() {
    let gauge @ Gauge { env, .. } = &Gauge::start(&[]).await;
    let scope = env.begin(Required).await;
    let rows = (0..1_000_000).map(|key| vec![int(key)]);
    let reply = scope.batch("select $1::int", rows).await.unwrap();
    assert_eq!(reply.rows_affected, [1; 1_000_000]);
    let result = reply.result.unwrap();
    assert_eq!(result.rows_affected, 1_000_000);
    assert_eq!(result.rows[999_999].values, [int(999_999)]);
    gauge.assert_within(10 * 8 * MIB + 64 * MIB);
}

#[tokio::test]
async fn the_most_steps_still_run_with_retries() {
    let gauge @ Gauge { env, .. } = &Gauge::start(&[]).await;
    let request = pb::RunRequest {
        program: Some(Required.program(vec!["select 1".step(); 100_000])),
        retry: Some(pb::Retry {
            max_attempts: 3,
            backoff_ms: 0,
        }),
        ..Default::default()
    };
    let size = request.encoded_len();
    assert_eq!(env.send_run(request).await.unwrap().results.len(), 100_000);
    gauge.assert_within(10 * size + FLOOR);
}

#[tokio::test]
async fn caught_errors_count_against_the_result_limit() {
    let gauge @ Gauge { env, .. } = &Gauge::start(&["--max-message-size", "2MiB"]).await;
    let run = |n| env.run(Required.program(vec![catch(Never.program([])); n]));
    assert_eq!(run(1000).await.unwrap().results.len(), 1000);
    run(100_000).await.over_limit("result_size");
    gauge.assert_within(10 * MIB + FLOOR);
}

#[tokio::test]
async fn huge_notices_and_errors_are_never_held_whole() {
    let gauge @ Gauge { env, .. } = &Gauge::start(&[]).await;
    let raise = |level, times, size| {
        format!(
            "do $$ begin for i in 1..{times} loop
                 raise {level} using errcode = '22023', message = repeat('x', {size});
             end loop; end $$"
        )
    };
    let scope = env.begin(Supports).await;
    scope.must(raise("notice", 2, 50 * MIB)).await;
    scope.must(raise("notice", 20_000, 4000)).await;
    let failed = scope.execute(raise("exception", 1, 50 * MIB)).await;
    failed.sql_error("22023").says("xxx");
    // The cut falls on each byte around the end of a field.
    for size in MIB - 36..MIB - 24 {
        let failed = scope.execute(raise("exception", 1, size)).await;
        failed.sql_error("22023");
    }
    assert_eq!(scope.value("select 1").await, int(1));
    gauge.assert_within(20 * MIB);
}

#[tokio::test]
async fn an_error_quotes_only_the_start_of_a_long_name() {
    let gauge @ Gauge { env, .. } = &Gauge::start(&[]).await;
    let name = "\u{1}".repeat(8 * MIB);
    let reference = "select $1".with([result_ref(&name, "k")]);
    for statement in ["select 1".on(&name), reference] {
        let refused = env.once(Required, statement).await;
        refused.refused("INVALID_REQUEST");
    }
    gauge.assert_within(8 * 8 * MIB);
}
