//! The orders service: `POST /orders` with `{"item": "teapot", "quantity": 2}`.

mod inventory;
mod orders;
mod telemetry;

use std::env;

use anyhow::{Context, Result};
use axum::{Router, extract::State, http::StatusCode, routing::post};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};
use tracing::{Instrument, info_span};

use crate::inventory::{Inventory, OutOfStock};

#[tokio::main]
async fn main() -> Result<()> {
    let spans = telemetry::start()?;
    txcoord_client::Client::new(setting("TXCOORD_ADDRESS")?)?.set_default()?;
    let routes = Router::new()
        .route("/orders", post(post_order))
        .with_state(Inventory::new(setting("INVENTORY_ADDRESS")?));

    let mut terminate = signal(SignalKind::terminate())?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("orders listening on {}", listener.local_addr()?);
    axum::serve(listener, routes)
        .with_graceful_shutdown(async move { _ = terminate.recv().await })
        .await?;
    Ok(spans.shutdown()?)
}

fn setting(name: &str) -> Result<String> {
    env::var(name).with_context(|| format!("set {name} to HOST:PORT"))
}

async fn post_order(State(inventory): State<Inventory>, body: String) -> (StatusCode, String) {
    let order = match serde_json::from_str(&body) {
        Ok(order) => order,
        Err(error) => return (StatusCode::BAD_REQUEST, error.to_string()),
    };
    let placing = orders::place(&inventory, &order);
    match placing.instrument(info_span!("POST /orders")).await {
        Ok(id) => (StatusCode::CREATED, format!("order {id} is placed")),
        Err(error) if error.is::<OutOfStock>() => (StatusCode::CONFLICT, error.to_string()),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
    }
}
