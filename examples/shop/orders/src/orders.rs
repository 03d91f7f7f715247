//! Placing an order.

use std::num::NonZeroU16;

use anyhow::Result;
use diesel::prelude::*;
use diesel_async::RunQueryDsl;
use serde::Deserialize;
use txcoord_client::{diesel::Connection, transactional};

use crate::inventory::Inventory;

diesel::table! {
    orders {
        id -> BigInt,
        item -> Text,
        quantity -> Integer,
    }
}

#[derive(Deserialize)]
pub struct Order {
    pub item: String,
    pub quantity: NonZeroU16,
}

/// Any error undoes both the order and whatever inventory has done for it.
#[transactional(name = "orders.place", timeout = "60s")]
pub async fn place(inventory: &Inventory, order: &Order) -> Result<i64> {
    let id = diesel::insert_into(orders::table)
        .values((
            orders::item.eq(&order.item),
            orders::quantity.eq(i32::from(order.quantity.get())),
        ))
        .returning(orders::id)
        .get_result(&mut Connection::new())
        .await?;
    inventory.reserve(id, order).await?;
    Ok(id)
}
