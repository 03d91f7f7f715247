//! Health, as a load balancer would follow it.

use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::{call::Call, client::Client, wait::eventually};

impl Client {
    /// An empty `service` means the whole server.
    pub fn health_of(&self, service: &str) -> Call<ServingStatus> {
        let mut stub = HealthClient::new(self.channel());
        let service = service.to_owned();
        let request = self.request(HealthCheckRequest { service });
        Call::send(async move { Ok(stub.check(request).await?.get_ref().status()) })
    }

    /// A server that does not answer is not ready.
    pub async fn until_ready(&self, ready: bool) {
        eventually(&format!("readiness is {ready}"), async || {
            (self.health_of("").await == Ok(ServingStatus::Serving)) == ready
        })
        .await;
    }
}
