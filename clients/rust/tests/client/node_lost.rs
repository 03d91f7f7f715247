//! What a cluster answers when a node is gone, from a relay in front of the real server.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Mutex},
};

use futures_util::StreamExt;
use tonic::{Request, Streaming, server::Grpc, transport::server::TcpIncoming};
use txcoord_proto::v1::{
    self as pb, session_request::Operation, session_response::Result as Answer,
    transaction_service_client::TransactionServiceClient,
};

use crate::fixture::*;

/// Gives `reason` for the next operation that it matches, which first runs or does not.
struct Fault {
    matches: fn(&Operation) -> bool,
    runs: bool,
    reason: &'static str,
}

#[derive(Default)]
struct State {
    faults: VecDeque<Fault>,
    streams: usize,
}

#[derive(Clone, Default)]
struct Relay(Arc<Mutex<State>>);

macro_rules! fail {
    ($relay:expr, $operation:ident, $reason:literal, runs = $runs:literal) => {
        $relay.0.lock().unwrap().faults.push_back(Fault {
            matches: |operation| matches!(operation, Operation::$operation(_)),
            runs: $runs,
            reason: $reason,
        })
    };
}

impl Relay {
    fn streams(&self) -> usize {
        self.0.lock().unwrap().streams
    }

    fn fault_for(&self, request: &mut pb::SessionRequest) -> Option<pb::Error> {
        let faults = &mut self.0.lock().unwrap().faults;
        let is_due = (faults.front()?.matches)(request.operation.as_ref()?);
        let fault = is_due.then(|| faults.pop_front())??;
        if !fault.runs {
            request.operation = Some(Operation::KeepAlive(pb::KeepAliveRequest::default()));
        }
        let retryable = fault.reason == "NODE_LOST";
        Some(pb::Error {
            reason: fault.reason.into(),
            message: "the node did not answer".into(),
            metadata: [("retryable".into(), retryable.to_string())].into(),
        })
    }

    async fn session(
        self,
        server: String,
        requests: Request<Streaming<pb::SessionRequest>>,
    ) -> tonic::Result<tonic::Response<tonic::codegen::BoxStream<pb::SessionResponse>>> {
        self.0.lock().unwrap().streams += 1;
        let errors = Arc::new(Mutex::new(HashMap::new()));
        let planted = Arc::clone(&errors);
        let requests = requests.into_inner().filter_map(move |request| {
            std::future::ready(request.ok().map(|mut request| {
                if let Some(error) = self.fault_for(&mut request) {
                    planted.lock().unwrap().insert(request.id, error);
                }
                request
            }))
        });
        let mut stub = TransactionServiceClient::connect(server).await.unwrap();
        let responses = stub.session(requests).await?.into_inner();
        let responses = responses.map(move |response| {
            let mut response = response?;
            if let Some(error) = errors.lock().unwrap().remove(&response.id) {
                response.result = Some(Answer::Error(error));
            }
            Ok(response)
        });
        Ok(tonic::Response::new(Box::pin(responses)))
    }
}

async fn with_relay(test: impl AsyncFnOnce(&Env, &Relay) -> Result<()>) {
    let (env, relay) = (Env::start().await, Relay::default());
    let (serving, server) = (relay.clone(), env.server.endpoint());
    let session =
        tower::service_fn(move |requests| serving.clone().session(server.clone(), requests));
    let routes = axum::Router::new().fallback(async |request: axum::extract::Request| {
        Grpc::new(tonic_prost::ProstCodec::default())
            .streaming(session, request)
            .await
    });
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let client = Client::new(incoming.local_addr().unwrap().to_string()).unwrap();
    let router = tonic::transport::Server::builder().add_routes(routes.into());
    tokio::spawn(router.serve_with_incoming(incoming.with_nodelay(Some(true))));
    client
        .as_current(Box::pin(test(&env, &relay)))
        .await
        .unwrap();
}

#[tokio::test]
async fn a_refused_root_connects_afresh_but_a_callee_or_a_program_is_not_resent() {
    with_relay(async |env, relay| {
        fail!(relay, Begin, "NODE_LOST", runs = false);
        scope(Required, async || {
            fail!(relay, Begin, "NODE_LOST", runs = false);
            refused(
                as_callee(scope(Required, || insert(2))).await,
                Reason::NodeLost,
            );
            insert(1).await
        })
        .await?;
        assert_eq!(relay.streams(), 2);
        fail!(relay, Run, "NODE_LOST", runs = false);
        refused(program(Required).run().await, Reason::NodeLost);
        program(Required).run().await?;
        assert_eq!(relay.streams(), 3);
        env.db.assert_items(&[1]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_commit_that_loses_its_node_has_rolled_back_and_is_retried() {
    with_relay(async |env, relay| {
        let log = Log::default();
        fail!(relay, Commit, "NODE_LOST", runs = false);
        let work = async || {
            after_rollback(log.note("rolled back"))?;
            insert(log.events().len() as i64).await
        };
        transaction(Required)
            .run_with_retry(Retry::attempts(2), work)
            .await?;
        assert_eq!(log.events(), ["rolled back"]);
        env.db.assert_items(&[1]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_commit_that_is_unknown_twice_is_settled_by_its_id() {
    with_relay(async |env, relay| {
        fail!(relay, Commit, "OUTCOME_UNKNOWN", runs = true);
        fail!(relay, Commit, "OUTCOME_UNKNOWN", runs = false);
        insert(1).await?;
        env.db.assert_items(&[1]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_rollback_that_loses_its_node_does_not_disprove_the_commit_before_it() {
    with_relay(async |env, relay| {
        fail!(relay, Commit, "NOT_YET_INVENTED", runs = true);
        fail!(relay, Rollback, "NODE_LOST", runs = false);
        insert(1).await?;
        env.db.assert_items(&[1]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn work_that_lost_its_node_does_not_commit_though_the_error_is_caught() {
    with_relay(async |env, relay| {
        let statement = scope(Required, async || {
            fail!(relay, Execute, "NODE_LOST", runs = true);
            assert!(refused(insert(1).await, Reason::NodeLost).is_retryable());
            Ok(())
        });
        refused(statement.await, Reason::UnexpectedRollback);
        let run = scope(Required, async || {
            fail!(relay, Run, "NODE_LOST", runs = true);
            let inner = program(Required).statement(sql("insert into item values (2)"));
            refused(inner.run().await, Reason::NodeLost);
            Ok(())
        });
        refused(run.await, Reason::UnexpectedRollback);
        let inner_commit = scope(Required, async || {
            fail!(relay, Commit, "NODE_LOST", runs = true);
            refused(scope(Nested, || insert(3)).await, Reason::NodeLost);
            Ok(())
        });
        refused(inner_commit.await, Reason::UnexpectedRollback);
        env.db.assert_items(&[]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_callee_finds_out_whether_its_commit_arrived() {
    with_relay(async |env, relay| {
        scope(Required, async || {
            fail!(relay, Commit, "NODE_LOST", runs = true);
            as_callee(scope(Nested, || insert(1))).await?;
            fail!(relay, Commit, "NODE_LOST", runs = false);
            refused(
                as_callee(scope(Nested, || insert(2))).await,
                Reason::NodeLost,
            );
            Ok(())
        })
        .await?;
        env.db.assert_items(&[1]).await;
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_scope_with_no_transaction_has_nothing_left_to_lose_at_its_end() {
    with_relay(async |env, relay| {
        fail!(relay, Commit, "NODE_LOST", runs = false);
        scope(Never, || insert(1)).await?;
        env.db.assert_items(&[1]).await;
        Ok(())
    })
    .await;
}
