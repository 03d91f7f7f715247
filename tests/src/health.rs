//! Readiness, as a load balancer would follow it.

use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::{client::Client, wait::eventually};

impl Client {
    pub async fn until_ready(&self, ready: bool) {
        let mut health = HealthClient::new(self.channel());
        eventually(&format!("readiness is {ready}"), async || {
            let reply = health
                .check(self.request(HealthCheckRequest::default()))
                .await;
            reply.is_ok_and(|reply| reply.get_ref().status() == ServingStatus::Serving) == ready
        })
        .await;
    }
}
