//! gRPC health and reflection, which let grpcurl and probes work with no files.

use tokio::time::timeout;
use tonic_health::pb::health_check_response::ServingStatus;
use txcoord_tests::{prelude::*, wait::PATIENCE};

const SERVICE: &str = "txcoord.v1.TransactionService";

#[tokio::test]
async fn health_reports_the_server_and_the_service_as_serving() {
    let env = Env::start().await;
    for service in ["", SERVICE] {
        assert_eq!(env.health_of(service).await, Ok(ServingStatus::Serving));
    }
}

/// The two versions have the same shape but separate generated types.
macro_rules! reflection_test {
    ($name:ident, $version:ident) => {
        #[tokio::test]
        async fn $name() {
            use tonic_reflection::pb::$version::{
                ServerReflectionRequest,
                server_reflection_client::ServerReflectionClient,
                server_reflection_request::MessageRequest::{FileContainingSymbol, ListServices},
                server_reflection_response::MessageResponse::{
                    FileDescriptorResponse, ListServicesResponse,
                },
            };

            let env = Env::start().await;
            let ask = async |question| {
                let request = ServerReflectionRequest {
                    host: String::new(),
                    message_request: Some(question),
                };
                let mut client = ServerReflectionClient::new(env.channel());
                let replies = client.server_reflection_info(tokio_stream::once(request));
                let reply = async { replies.await.unwrap().get_mut().message().await };
                let reply = timeout(PATIENCE, reply).await.unwrap().unwrap();
                reply.unwrap().message_response.unwrap()
            };

            let ListServicesResponse(list) = ask(ListServices(String::new())).await else {
                panic!("no list of services");
            };
            for (service, method) in [
                (SERVICE, "SetRollbackOnly"),
                ("grpc.health.v1.Health", "Check"),
            ] {
                assert!(list.service.iter().any(|s| s.name == service), "{list:?}");
                let reply = ask(FileContainingSymbol(service.to_owned())).await;
                let FileDescriptorResponse(files) = reply else {
                    panic!("no descriptor of {service}");
                };
                assert!(String::from_utf8_lossy(&files.file_descriptor_proto[0]).contains(method));
            }
        }
    };
}

reflection_test!(reflection_v1_lists_and_describes_the_services, v1);
reflection_test!(reflection_v1alpha_lists_and_describes_the_services, v1alpha);
